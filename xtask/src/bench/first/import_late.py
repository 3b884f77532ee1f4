"""Sleeps for some seconds, imports a library, and prints the seconds that the import took."""

import sys
import time

time.sleep(float(sys.argv[2]))
start: float = time.monotonic()
__import__(sys.argv[1])
print(time.monotonic() - start)
