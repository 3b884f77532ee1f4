#!/bin/sh
# Runs once inside the new image, to make the inputs that are not checked in.
set -eu
cd /home/bench
javac Hello.java
gcc -O2 words.c -o words
cp -r /usr/share/perl/*.*.*/Pod repo
cd repo
git init --quiet
git add .
git -c user.name=bench -c user.email=bench@localhost commit --quiet --message 'Add the sources'
git gc --quiet
