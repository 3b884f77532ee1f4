/* Waits for the end of its input, and then says what it knows of children and of itself. */
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile sig_atomic_t signals;

static void count(int signal) { signals++; }

int main(void) {
    char byte;
    signal(SIGCHLD, count);
    fputs("started\n", stderr);
    while (read(0, &byte, 1) > 0) {}
    int has_child = waitpid(-1, NULL, WNOHANG) != -1 || errno != ECHILD;
    fprintf(stderr, "pid %d, child %d, SIGCHLD %d\n", getpid(), has_child, signals);
    return 0;
}
