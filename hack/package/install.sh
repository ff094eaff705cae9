#!/bin/sh
# Installs apprfs from the directory that this script is in: an unpacked tarball, or what `make install` stages.
# PREFIX, SBINDIR and DESTDIR say where.
set -eu
cd "$(dirname "$0")"
prefix=${PREFIX:-/usr/local}
root=${DESTDIR:-}
# mount(8) looks for its helpers in /sbin, whatever the prefix.
sbin=${SBINDIR:-/sbin}
share=$root$prefix/share
units=$root$prefix/lib/systemd/system

umask 022
install -D -m 755 apprfs "$root$prefix/bin/apprfs"
install -D -m 644 apprfs.8.gz "$share/man/man8/apprfs.8.gz"
ln -sf apprfs.8.gz "$share/man/man8/mount.apprfs.8.gz"
install -D -m 644 completions/apprfs.bash "$share/bash-completion/completions/apprfs"
install -D -m 644 completions/apprfs.zsh "$share/zsh/${ZSH_DIR:-site-functions}/_apprfs"
install -D -m 644 completions/apprfs.fish "$share/fish/vendor_completions.d/apprfs.fish"
mkdir -p "$share/doc/apprfs" "$units" "$root$sbin" "$root/etc/apprfs"
cp -R doc/. "$share/doc/apprfs"
sed "s|@BINDIR@|$prefix/bin|" apprfs@.service >"$units/apprfs@.service"
ln -sf "$prefix/bin/apprfs" "$root$sbin/mount.apprfs"
ln -sf "$prefix/bin/apprfs" "$root$sbin/umount.fuse.apprfs"
mkdir -p "$units-generators"
ln -sf "$prefix/bin/apprfs" "$units-generators/apprfs-generator"

if [ -z "$root" ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload
fi
