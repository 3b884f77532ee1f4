dpkg --install ./*.deb >/dev/null
check "the service is running" '[ $(service ActiveState) = active ] && forefetch status >/dev/null'
check "it is enabled" '[ $(service UnitFileState) = enabled ]'
check "only root can read its state" '[ $(stat -c %U:%a /var/lib/forefetch) = root:700 ]'
check "it has no network" \
    '[ $(readlink /proc/$(service MainPID)/ns/net) != $(readlink /proc/1/ns/net) ]'
check "it may read the disk, and not write it" \
    'in_service head -c 1 /dev/vda >/dev/null && ! in_service sh -c ": 3<>/dev/vda" 2>/dev/null'
writable() { findmnt --task "$(service MainPID)" --list --noheadings --uniq --options rw --output TARGET | sort | xargs; }
check "it can write only to its two folders, and to /proc" \
    '[ "$(writable)" = "/proc /run/forefetch /var/lib/forefetch" ]'
mount -t tmpfs none /mnt
check "it sees a later mount, with that mount's own flags" 'writable | grep -qw /mnt'
umount /mnt
check "no thread can load another probe" \
    '! grep -h CapPrm /proc/$(service MainPID)/task/*/status | grep -qv "00000000000[0-9a-f]\{5\}$"'
check "man pages and completions are there" \
    '[ -s /usr/share/man/man1/forefetch-run.1.gz -a -s /usr/share/bash-completion/completions/forefetch ]'
check "nothing waits for it to be ready" '[ $(service Type) = exec ]'
check "its event loop has the priority that it asks for" \
    'cut -d " " -f 19 /proc/$(service MainPID)/task/*/stat | grep -qx -- -5'
systemd-analyze security forefetch | tail -n 1

# So that after the reboot nothing but a launch can explain a prefetch.
printf 'warm_up = false\nanticipate = false\n' >>/etc/forefetch/config.toml
systemctl reload forefetch

# The program reads its data only once its input has ended.
chmod 700 /home/user
as_user sh -ec 'cd /home/user
    head -c 2M /dev/urandom >data
    head -c 2M /dev/urandom >hinted
    printf "#!/bin/sh\nread -r _\ncksum /home/user/data\n" >report
    chmod +x report'
for _ in 1 2 3; do
    as_user /home/user/report </dev/null >/dev/null
    sleep 2
done
check "it has never had to be restarted" '[ $(service NRestarts) = 0 -a $(service ActiveState) = active ]'

# The launcher, and a pack for the third boot.
as_user sh -ec 'cd /home/user
    head -c 2M /dev/urandom >packed
    echo /home/user/packed >list
    forefetch import list -o trace >/dev/null
    forefetch pack trace --root / -o pack >/dev/null
    sync packed
    dd if=packed iflag=nocache count=0 status=none'
check "a packed file is not in memory" '[ $(cached /home/user/packed) = 0 ]'
as_user forefetch-exec --pack /home/user/pack -- sleep 120 &
check "the launcher fetches it for a user" '[ $(cached /home/user/packed) = 2097152 ]'
