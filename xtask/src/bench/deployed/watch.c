/* watch WAY COMMAND...: what each way of watching a command costs at the least. Nothing is kept. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

/* Linux 6.6 has these, and Debian 12's headers do not. */
#define NOTIF_SET_FLAGS _IOW('!', 4, __u64)
#define SYNC_WAKE_UP 1

#define STOP_AT(call) \
    BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_##call, 0, 1), BPF_STMT(BPF_RET, action)

static void check(int holds, const char *what) {
    if (!holds) {
        perror(what);
        _exit(1);
    }
}

static int filter(unsigned action, int flags) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0), STOP_AT(openat), STOP_AT(newfstatat), STOP_AT(read),
        STOP_AT(pread64), STOP_AT(getdents64), STOP_AT(munmap), STOP_AT(execve),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {sizeof rules / sizeof *rules, rules};
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    int result = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
    check(result >= 0, "seccomp");
    return result;
}

static void trace(pid_t child, int request) {
    waitpid(child, NULL, 0);
    ptrace(PTRACE_SETOPTIONS, child, 0, PTRACE_O_TRACESECCOMP | PTRACE_O_TRACEEXEC);
    int status;
    while (!ptrace(request, child, 0, 0) && waitpid(child, &status, 0) > 0 && WIFSTOPPED(status)) {}
    _exit(status != 0);
}

static void answer(int listener) {
    for (;;) {
        struct seccomp_notif call = {0};
        if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &call)) continue;
        struct seccomp_notif_resp go = {.id = call.id, .flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE};
        ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &go);
    }
}

static void sample(pid_t child) {
    static char line[8192], entries[1 << 20];
    for (; ; usleep(10000)) {
        sprintf(line, "/proc/%d/maps", child);
        FILE *maps = fopen(line, "r");
        sprintf(line, "/proc/%d/pagemap", child);
        int table = open(line, O_RDONLY);
        unsigned long start, end, page = getpagesize();
        while (fgets(line, sizeof line, maps))
            if (strchr(line, '/') && sscanf(line, "%lx-%lx", &start, &end) == 2) {
                size_t bytes = (end - start) / page * 8;
                pread(table, entries, bytes < sizeof entries ? bytes : sizeof entries, start / page * 8);
            }
        fclose(maps);
        close(table);
    }
}

static void end_with_child(int signal) {
    int status;
    _exit(wait(&status) < 0 || status != 0);
}

int main(int count, char **words) {
    const char *way = words[1];
    int traces = !!strstr(way, "ptrace"), notifies = !!strstr(way, "notification");
    int filters = !!strstr(way, "seccomp"), shares = !!strstr(way, "one processor"), link[2], fd;
    if (traces && shares) {
        cpu_set_t one = {0};
        CPU_SET(sched_getcpu(), &one);
        check(!sched_setaffinity(0, sizeof one, &one), "affinity");
    }
    if (!traces) signal(SIGCHLD, end_with_child);
    check(!pipe2(link, O_CLOEXEC), "pipe");
    pid_t child = syscall(SYS_clone, CLONE_FILES | SIGCHLD, 0, 0, 0, 0);
    if (!child) {
        if (traces) check(!ptrace(PTRACE_TRACEME, 0, 0, 0) && !kill(getpid(), SIGSTOP), "ptrace");
        if (traces && filters) filter(SECCOMP_RET_TRACE, 0);
        if (notifies) {
            fd = filter(SECCOMP_RET_USER_NOTIF, SECCOMP_FILTER_FLAG_NEW_LISTENER);
            write(link[1], &fd, sizeof fd);
        }
        check(!execvp(words[2], words + 2), words[2]);
    }
    if (traces) trace(child, filters ? PTRACE_CONT : PTRACE_SYSCALL);
    if (!notifies) sample(child);
    read(link[0], &fd, sizeof fd);
    if (shares) check(!ioctl(fd, NOTIF_SET_FLAGS, SYNC_WAKE_UP), "synchronous wake-ups");
    answer(fd);
}
