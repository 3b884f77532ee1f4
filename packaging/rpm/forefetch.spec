# `cargo xtask dist` builds the files, and defines `payload` and `forefetch_version`.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none

Name: forefetch
Version: %{forefetch_version}
Release: 1
Summary: Learns which files are about to be read, and loads them first
License: (MIT OR Apache-2.0) AND (MIT OR GPL-2.0-only) AND LGPL-2.1-or-later

%description
forefetch watches file accesses with eBPF, learns what each program reads,
and fetches it into the page cache as soon as the program starts. It helps
most on hard disks, network storage and SD cards.

The service needs no configuration. It keeps the names of the files that
were read in /var/lib/forefetch, where only root can see them.

%install
cp -a %{payload}/. %{buildroot}

%post
if [ "$1" = 1 ] && command -v systemctl >/dev/null; then
    systemctl --no-reload preset forefetch.service || :
fi

%preun
if [ "$1" = 0 ] && command -v systemctl >/dev/null; then
    systemctl disable --now forefetch.service || :
fi

%postun
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || :
    [ "$1" = 0 ] || systemctl try-restart forefetch.service || :
fi

%files
%defattr(-,root,root)
%dir /etc/forefetch
%dir /etc/forefetch/packs
%config(noreplace) /etc/forefetch/config.toml
/usr/bin/forefetch
/usr/bin/forefetch-exec
/usr/lib/systemd/system/forefetch.service
/usr/share/forefetch
/usr/share/man/man1/*
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/zsh/*/*
%license /usr/share/doc/forefetch
