#!/bin/sh
# build.sh FORMAT SOURCE IMAGE [ORDER]: makes IMAGE of the folder SOURCE.
#
# It runs in an empty folder and in a mount namespace of its own, which ends its mounts with it.
set -eu
format=$1 source=$2 image=$3
truncate -s 1G "$image"
mkdir target
ext4() { mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 "$@" "$image"; }
squashfs() { mksquashfs "$source" "$1" -noappend -quiet -comp zstd -Xcompression-level 3; }
# fill OPTIONS: copies through the kernel, as an installer does.
fill() {
    mount -o "loop,$1" "$image" target
    cp -a "$source/." target
    umount target
}
shuffle() { shuf --random-source="$source/usr/bin/perl"; }
list() { (cd "$source" && find . -mindepth 1 -path ./lost+found -prune -o "$@"); }

case $format in
ext4)
    # The source is the image of all programs. Those that are not started here stay out.
    mkdir tree
    tar -C "$source" -cf - --anchored \
        --exclude='./usr/lib/chromium' --exclude='./usr/lib/jvm' --exclude='./usr/lib/python3/*' \
        --exclude='./usr/include/boost' --exclude='./usr/share/locale' --exclude='./usr/share/icons' \
        --exclude='./usr/share/tex*' --exclude='./var/lib' \
        --exclude='./usr/lib/*/dri' --exclude='./usr/lib/*/openblas*' --exclude='*/libLLVM*' \
        --exclude='*/libicu*' --exclude='*/libz3*' --exclude='*/lto1' --exclude='*-lto-dump*' \
        --exclude='./usr/bin/lua*' . | tar -C tree -xf -
    ext4 -d tree
    ;;
aged)
    # The disk has been full, two thirds of it were freed, and the files came one by one in no order.
    ext4
    mount -o loop "$image" target
    python3 - <<'END'
import os, random
random.seed(1)
names = []
while os.statvfs("target").f_bavail > 2048:
    folder = f"target/old{random.randrange(64)}"
    os.makedirs(folder, exist_ok=True)
    names.append(f"{folder}/{len(names)}")
    with open(names[-1], "wb") as file:
        os.posix_fallocate(file.fileno(), 0, 4096 << random.randrange(9))
for name in random.sample(names, len(names) * 2 // 3):
    os.remove(name)
END
    sync -f target
    { list -type d -print && list ! -type d -print | shuffle; } |
        tar -C "$source" --no-recursion -cf - -T - | tar -C target -xf -
    umount target
    ;;
ordered)
    # What mke2fs does with an archive from 1.47.1 on: it allocates in the order of the members.
    ext4
    {
        list -type d -printf 'mkdir "%P"\n'
        list -type l -printf 'symlink "%P" "%l"\n'
        list -type f -printf '%Ts %P\n' | sort -k2 | awk -v source="$source" '
            function put(name) {
                printf "write \"%s/%s\" \"%s\"\nsif \"%s\" mtime @%s\n", source, name, name, name, time[name]
                delete time[name]
            }
            NR == FNR { name = all[NR] = substr($0, length($1) + 2); time[name] = $1; next }
            $0 in time { put($0) }
            END { for (i = 1; i in all; i++) if (all[i] in time) put(all[i]) }' - "$4"
        echo "cd dev"
        (cd "$source/dev" && find . -type c -printf '%f\n' | xargs stat --printf 'mknod %n c %Hr %Lr\nsif %n mode 020666\n')
    } | debugfs -w -f - "$image" >/dev/null
    e2fsck -fn "$image"
    ;;
xfs) mkfs.xfs -q "$image" && fill noatime ;;
btrfs) mkfs.btrfs -q "$image" && fill noatime ;;
btrfs-zstd) mkfs.btrfs -q "$image" && fill compress=zstd:1 ;;
squashfs) squashfs "$image" ;;
squashfs-file) squashfs target/image && ext4 -d target ;;
erofs) mkfs.erofs --quiet -zlz4 --preserve-mtime "$image" "$source" ;;
esac
