check "the service is running again" '[ $(service ActiveState) = active ] && forefetch status >/dev/null'
# The first look at the file waits for its inode, which is reason enough to fetch it.
cached /home/user/data >/dev/null
sleep 3
dd if=/home/user/data iflag=nocache count=0 status=none
check "the program's data is not in memory" '[ $(cached /home/user/data) = 0 ]'
sleep 3
check "nor does asking about it bring it there" '[ $(cached /home/user/data) = 0 ]'
mkfifo input
as_user /home/user/report <input >/dev/null &
exec 3>input
check "its launch fetches the data before it reads them" '[ $(cached /home/user/data) = 2097152 ]'
exec 3>&-
wait
check "status counts them as used" \
    'forefetch status --json | python3 -c "import json, sys; exit(json.load(sys.stdin)[\"used_bytes\"] < 2 << 20)"'

check "a file to hint is not in memory" '[ $(cached /home/user/hinted) = 0 ]'
as_user forefetch hint /home/user/hinted
check "a user's hint is served" '[ $(cached /home/user/hinted) -gt 0 ]'
check "nothing was logged as a warning or worse" \
    '[ -z "$(journalctl --quiet --priority warning --identifier forefetch)" ]'

echo 'max_size = "plenty"' >>/etc/forefetch/config.toml
systemctl restart forefetch
check "a bad configuration stops it, and it is not started again" \
    '[ $(service ActiveState) = failed -a $(service NRestarts) = 0 ]'
sed -i '$d' /etc/forefetch/config.toml
systemctl start forefetch

before=$(service MainPID)
dpkg --install ./*.deb >/dev/null
check "an upgrade restarts it" '[ $(service ActiveState) = active -a $(service MainPID) != $before ]'

# The next boot is the first of a machine image.
systemctl stop forefetch
rm -r /var/lib/forefetch
cp /home/user/pack /usr/share/forefetch/packs/
sed -i '/^warm_up/d' /etc/forefetch/config.toml
