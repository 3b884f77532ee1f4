#!/bin/sh
# Fills the empty file system $2 with folders to scan, from the headers of Boost in $1, and scripts.
set -eu
here=$(dirname "$0")
boost=$1
cd "$2"

mkdir tree flat numbered large repository scripts
cp -a "$boost/geometry" "$boost/mpl" tree

# In the order of the walk, so that the order of the names is not that of the disk.
number=0
find tree -type f | while read -r file; do
    number=$((number + 1))
    cp "$file" "flat/${file##*/}.$number"
    cp "$file" "numbered/part-$number.txt"
done
find "$boost" -type f -size +100k -exec cp --backup=numbered --target-directory=large {} +

cp -a "$boost" repository
git -C repository init --quiet
git -C repository -c core.compression=1 add .
git -C repository -c gc.auto=0 -c user.name=bench -c user.email=bench@localhost \
    commit --quiet --message 'Add the headers'
git -C repository repack -adq --window=0

cp "$here"/*.py scripts
# script NAME LIBRARY...: a script that imports them all, and one for each that imports it alone.
script() {
    name=$1
    shift
    for library; do
        echo "import $library" | tee -a "scripts/$name.py" >"scripts/uses-$library.py"
    done
}
script mixed sqlite3 asyncio numpy pkg_resources
script scientific scipy.io scipy.ndimage scipy.optimize scipy.fft
