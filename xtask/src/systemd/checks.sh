# What the scripts of both boots share.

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
