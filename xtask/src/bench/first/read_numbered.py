"""Reads part-1.txt, part-2.txt and so on until one is missing, without listing their folder."""

import itertools
import sys
from pathlib import Path

total: int = 0
for number in itertools.count(1):
    try:
        total += len(Path(sys.argv[1], f"part-{number}.txt").read_bytes())
    except FileNotFoundError:
        break
print(total)
