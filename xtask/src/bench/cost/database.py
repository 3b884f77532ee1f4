"""Reads random pages of 64 files. Every read misses the cache."""

import os
import random

FILES = 64
PAGES = 1024
PAGE = 4096


def open_table(number: int) -> int:
    descriptor = os.open(f"/srv/table{number}", os.O_RDWR | os.O_CREAT)
    if os.fstat(descriptor).st_size == 0:
        # In pages, or the cache would hold larger folios than can be evicted one by one.
        for _ in range(PAGES):
            os.write(descriptor, bytes(PAGE))
        os.fsync(descriptor)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
    return descriptor


def main() -> None:
    tables = [open_table(number) for number in range(FILES)]
    while True:
        table, offset = random.choice(tables), random.randrange(PAGES) * PAGE
        os.pread(table, PAGE, offset)
        os.posix_fadvise(table, offset, PAGE, os.POSIX_FADV_DONTNEED)


main()
