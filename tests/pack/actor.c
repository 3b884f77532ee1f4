/* Does what its arguments say, one after the other. Sizes are in MiB. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/sendfile.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB (1 << 20)

static char buffer[MIB], **words;

static void check(int holds) {
    if (!holds) {
        perror(words[-1]);
        exit(99);
    }
}

static int file(void) {
    int fd = open(*words++, O_RDONLY);
    check(fd >= 0);
    return fd;
}

static off_t size(void) { return atol(*words++) * MIB; }

static void *act(void *unused) {
    for (char *verb; (verb = *words++);) {
        if (!strcmp(verb, "read")) {
            int fd = dup(file());
            lseek(fd, size(), SEEK_SET);
            check(read(fd, buffer, MIB) == MIB);
        } else if (!strcmp(verb, "pread")) {
            int fd = file();
            check(pread(fd, buffer, MIB, size()) == MIB);
        } else if (!strcmp(verb, "send")) {
            int fd = file();
            off_t at = size();
            check(sendfile(open("/dev/null", O_WRONLY), fd, &at, MIB) == MIB);
        } else if (!strcmp(verb, "touch") || !strcmp(verb, "touch-and-unmap")) {
            int fd = file();
            size_t length = lseek(fd, 0, SEEK_END);
            volatile char *map = mmap(NULL, length, PROT_READ, MAP_PRIVATE, fd, 0);
            close(fd);
            map[size()];
            if (verb[5]) munmap((void *)map, length);
        } else if (!strcmp(verb, "lease")) {
            int fd = file();
            check(!fcntl(fd, F_SETLEASE, F_WRLCK) && read(fd, buffer, MIB) == MIB);
        } else if (!strcmp(verb, "thread")) {
            pthread_t thread;
            pthread_create(&thread, NULL, act, NULL);
            pthread_exit(NULL);
        } else if (!strcmp(verb, "exec")) {
            execv(*words, words);
            check(0);
        } else if (!strcmp(verb, "debug")) {
            int status;
            pid_t child = fork();
            if (!child) _exit(ptrace(PTRACE_TRACEME, 0, 0, 0) != 0);
            check(waitpid(child, &status, 0) == child && status == 0);
        } else if (!strcmp(verb, "stop-child")) {
            int status;
            pid_t child = fork();
            if (!child) _exit(raise(SIGSTOP));
            check(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
            check(!kill(child, SIGCONT) && waitpid(child, &status, 0) == child && status == 0);
        } else if (!strcmp(verb, "forks")) {
            int count = 0;
            for (pid_t child; count < 200 && (child = vfork()) >= 0; count++)
                if (!child) _exit(0);
            printf("%d\n", count);
            while (wait(NULL) > 0) {}
        } else if (!strcmp(verb, "processors")) {
            cpu_set_t set;
            check(!sched_getaffinity(0, sizeof set, &set));
            printf("%d\n", CPU_COUNT(&set));
            fflush(stdout);
        } else if (!strcmp(verb, "look")) {
            for (int count = 0; count < 20; count++) access(*words, F_OK);
            words++;
        } else if (!strcmp(verb, "wipe")) {
            memset(*words, 'x', strlen(*words));
            words++;
        } else if (!strcmp(verb, "setuid")) {
            check(!setuid(atoi(*words++)));
        } else if (!strcmp(verb, "euid")) {
            printf("%d\n", geteuid());
        } else if (!strcmp(verb, "idle")) {
            fputs("started\n", stderr);
            while (read(0, buffer, 1) > 0) {}
        } else {
            check(0);
        }
    }
    exit(0);
}

int main(int count, char **arguments) {
    words = arguments + 1;
    act(NULL);
}
