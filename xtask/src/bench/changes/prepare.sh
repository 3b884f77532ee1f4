#!/bin/sh
# Installs the application's releases into the Debian tree $1, and lays them out for each runtime.
set -eu
here=$(dirname "$0")
cd "$1"

# release NAME PACKAGE...: a virtual environment with the packages and app.py, in srv/staged/NAME.
release() {
    folder=srv/staged/$1
    shift
    chroot . python3 -m venv --without-pip "/$folder"
    /usr/bin/python3 -m pip install --quiet --no-deps --only-binary=:all: \
        --target "$folder/lib/python3.11/site-packages" \
        "$@" python-dateutil==2.9.0.post0 pytz==2025.2 six==1.17.0 tzdata==2025.2
    cp "$here/app.py" "$folder"
}
release old numpy==2.2.5 scipy==1.15.2 pandas==2.2.2
release reinstalled numpy==2.2.5 scipy==1.15.2 pandas==2.2.2
release patched numpy==2.2.6 scipy==1.15.3 pandas==2.2.3
mkdir -p srv/app/releases

# The layouts below share their files by hard links, which keeps the image small.
layers=var/lib/layers
mkdir -p $layers/debian/diff $layers/python/diff/usr/bin $layers/python/diff/usr/lib
cp -al bin etc lib* sbin usr $layers/debian/diff
(cd $layers/debian/diff && mkdir dev proc run sys tmp var)
mv $layers/debian/diff/usr/bin/python3* $layers/python/diff/usr/bin
mv $layers/debian/diff/usr/lib/python3* $layers/python/diff/usr/lib

for name in old patched; do
    mkdir -p $layers/packages-$name/diff $layers/app-$name/diff/app
    cp -al srv/staged/$name $layers/packages-$name/diff/app
    mv $layers/packages-$name/diff/app/app.py $layers/app-$name/diff/app

    commit=$(echo $name | sha256sum | cut -c1-64)
    runtime=var/lib/flatpak/runtime/org.example.Platform/x86_64/1/$commit
    app=var/lib/flatpak/app/org.example.App/x86_64/stable/$commit
    mkdir -p "$runtime" "$app"
    cp -al usr "$runtime/files"
    cp -al srv/staged/$name "$app/files"
done
