/* Appends its user id to its first argument, reads the others, and fails if one is missing.
 * The sixth run as root, which is the prefetched one, first waits for a lock on that log. */
#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

int main(int argc, char **argv) {
    static char block[4096];
    FILE *log = fopen(argv[1], "a");
    if (!log) return 2;
    fprintf(log, "%d\n", getuid());
    fflush(log);
    if (ftell(log) == 6 * 2) flock(fileno(log), LOCK_SH);
    puts("chatter");
    for (int i = 2; i < argc; i++) {
        FILE *file = fopen(argv[i], "r");
        if (!file) return perror(argv[i]), 3;
        while (fread(block, 1, sizeof block, file)) {}
        fclose(file);
    }
    return 0;
}
