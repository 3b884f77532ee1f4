"""Reads the files of a folder in the order of their names."""

import sys
from pathlib import Path

print(sum(len(path.read_bytes()) for path in sorted(Path(sys.argv[1]).iterdir())))
