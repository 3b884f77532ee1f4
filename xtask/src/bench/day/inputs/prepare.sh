#!/bin/bash
# Runs once inside the new image, to make the user's files and the package upgrades.
# Each kind of input comes in seven numbered versions, which differ in content and in format.
set -eu
inputs=$(dirname "$0")
gcc -O2 "$inputs/titles.c" -o /usr/local/bin/titles -lX11

mkdir -p ~/work/{pages,documents,pictures,papers,data,java,project,archive}
cd ~/work
cp "$inputs/digest.py" data
git config --global user.name bench
git config --global user.email bench@localhost

widgets=(
    '<ul><li>one<li>two</ul>'
    '<table border=1><tr><td>disk<td>8 ms</table>'
    '<form><input value=name><select><option>one</select><button>Send</button></form>'
    '<svg width=99 height=99><circle cx=50 cy=50 r=40 fill=teal /></svg>'
    '<canvas id=c></canvas><script>c.getContext("2d").fillText(new Date(), 9, 9)</script>'
    '<pre style="box-shadow: 0 0 9px">int main(void);</pre>'
    '<p style="display: flex"><b>bold</b><i>slanted</i></p>'
)
packages=(amsmath graphicx color hyperref amssymb longtable geometry)
modules=(stats optimize signal stats interpolate integrate linalg)
headers=(math pthread regex netdb signal time wchar)
picture=(jpg png) text=(odt docx) sheet=(ods xlsx)

for n in {0..6}; do
    photo=photo$n.${picture[n % 2]}
    convert -seed "$n" -size 1200x800 plasma: -depth 8 "pictures/$photo"
    prose=$(tail -n +$((n * 60 + 1)) /usr/share/common-licenses/GPL-3 | head -n 120 | tr -cd 'A-Za-z .,\n')
    cat >"pages/page$n.html" <<END
<!doctype html><title>page$n</title><h1>Page $n</h1>
${widgets[n]} ${widgets[(n + 3) % 7]} <img width=300 src="../pictures/$photo"> <p>$prose
END
    cat >"papers/paper$n.tex" <<END
\documentclass{article} \usepackage{${packages[n]}}
\begin{document} \section{Part $n} \$\sum_{i=1}^{$n} x_i\$ \emph{draft} $prose \end{document}
END
    seq $((300 + n * 50)) | awk -v n="$n" '{ print "item" $1 % 17 "," $1 * (n + 7) % 997 }' >"data/costs$n.csv"
    sqlite3 "data/costs$n.db" 'create table costs (item, cents)' ".import --csv data/costs$n.csv costs"
    cat >"data/study$n.py" <<END
import numpy, scipy.${modules[n]}
print(numpy.loadtxt("data/costs$n.csv", delimiter=",", usecols=1).std())
END
    sed "s/Hello/Hello$n/" "$inputs/Hello.java" >"java/Hello$n.java"
    cat >"project/part$n.c" <<END
#include <${headers[n]}.h>
#include <stdio.h>
void part$n(void) { puts("draft $n"); }
END
    soffice --headless --infilter='HTML (StarWriter)' --convert-to "${text[n % 2]}" --outdir documents "pages/page$n.html"
    mv documents/{page,report}"$n.${text[n % 2]}"
    soffice --headless --convert-to "${sheet[n % 2]}" --outdir documents "data/costs$n.csv"
done

cd project
cp "$inputs/sort.cc" .
printf 'CFLAGS = -O2 -g\nCXXFLAGS = -g\napp: sort.o %s\n\t$(CXX) $^ -o $@\n' "$(echo part{0..6}.o)" >Makefile
printf '*.o\napp\n' >.gitignore
cp -r /usr/share/perl/*.*.*/Pod scripts
make
git init --quiet
git add .
git commit --quiet --message 'Add the sources'
git gc --quiet

# What only the backup reads.
cd ~/work
cp -r /usr/include/c++/*/bits archive/sources
for n in {1..12}; do head -c 4M /dev/urandom >"archive/scan$n.raw"; done
rsync --archive ~/work /var/backups

# What `bench cost` searches.
mkdir /srv/tree
find /usr/include /usr/lib/python3* /usr/share/{perl,vim} -type f -size -64k | sort | head -n 6000 |
    xargs -d '\n' cp --parents --target-directory /srv/tree
[ "$(find /srv/tree -type f | wc -l)" = 6000 ]

# A mirror often has only one version of a package, so the newer one is made here: the same
# files with a later time, under a higher version.
cd /var/upgrades
for deb in */*.deb; do
    dpkg-deb --raw-extract "$deb" /tmp/package
    sed -i '/^Version:/s/$/+1/' /tmp/package/DEBIAN/control
    find /tmp/package -exec touch --no-dereference {} +
    dpkg-deb -Zxz -z1 --build /tmp/package "$deb"
    rm -r /tmp/package
done
