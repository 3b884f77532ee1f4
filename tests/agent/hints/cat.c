/* Waits for the end of its input, and then prints the files that it is given.
 *
 * It turns readahead off. Otherwise one page that the kernel has reclaimed would start the
 * kernel's readahead, which would then load the rest of the file in the agent's place. */
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

int main(int argc, char **argv) {
    static char block[128 << 10];
    getchar();
    for (int i = 1; i < argc; i++) {
        int file = open(argv[i], O_RDONLY);
        if (posix_fadvise(file, 0, 0, POSIX_FADV_RANDOM)) return 1;
        for (ssize_t bytes; (bytes = read(file, block, sizeof block));)
            if (bytes < 0 || write(1, block, bytes) != bytes) return 1;
    }
    return 0;
}
