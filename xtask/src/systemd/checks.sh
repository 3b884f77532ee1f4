# What the scripts of all boots share.

# check WHAT CONDITION: waits up to two minutes for CONDITION.
check() {
    for _ in $(seq 120); do
        if eval "$2"; then
            echo "ok: $1"
            return
        fi
        sleep 1
    done
    echo "FAILED: $1"
    journalctl --unit forefetch --no-pager
    forefetch status
    exit 1
}

as_user() { setpriv --reuid user --regid user --init-groups "$@"; }
cached() { fincore --bytes --noheadings --raw --output RES "$1"; }
service() { systemctl show forefetch --value --property "$1"; }
# Runs a command in the service's cgroup and among its mounts.
in_service() {
    sh -c 'echo 0 >"$0" && exec "$@"' "/sys/fs/cgroup$(service ControlGroup)/cgroup.procs" \
        nsenter --mount --target "$(service MainPID)" "$@"
}
