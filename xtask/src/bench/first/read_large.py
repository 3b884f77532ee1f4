"""Reads the file `large` through a mapping, at a stride, or at random."""

import mmap
import os
import random
import sys

file = os.open("large", os.O_RDONLY)
size = os.fstat(file).st_size
if sys.argv[1] == "mapped":
    with mmap.mmap(file, size, prot=mmap.PROT_READ) as pages:
        print(sum(pages[at] for at in range(0, size, mmap.PAGESIZE)))
else:
    offsets = list(range(0, size, 1 << 20))
    if sys.argv[1] == "random":
        random.Random(1).shuffle(offsets)
    print(sum(len(os.pread(file, 16 << 10, at)) for at in offsets))
