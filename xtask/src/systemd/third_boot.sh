check "a pack's file is fetched at the first boot" '[ $(cached /home/user/packed) = 2097152 ]'
check "the service is ready afterwards" 'forefetch status >/dev/null 2>&1'
check "the replay came before the probe" \
    'journalctl --boot --unit forefetch | grep -Eo "for the boot|ready" | xargs | grep -qx "for the boot ready"'
check "it started before the other services" \
    '[ $(service ExecMainStartTimestampMonotonic) -lt $(systemctl show basic.target --value --property ActiveEnterTimestampMonotonic) ]'
rm /usr/share/forefetch/packs/pack

last=$(service MainPID)
dpkg --remove forefetch >/dev/null
check "removing the package stops it" '[ ! -e /proc/$last -a ! -e /run/forefetch ]'
check "and keeps its state" '[ -n "$(ls /var/lib/forefetch)" ]'
dpkg --purge forefetch >/dev/null
check "purging leaves nothing" '[ -z "$(find /etc /usr /var/lib -xdev -name "*forefetch*")" ]'
