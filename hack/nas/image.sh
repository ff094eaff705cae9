#!/usr/bin/env bash
# Builds a Debian tree with systemd, a kernel and the NFS server, from this machine's apt sources.
#   image.sh DIR
set -euo pipefail
root=$1
eval "$(apt-config shell parts Dir::Etc::parts/d lists Dir::Etc::sourceparts/d)"
release=$(. /etc/os-release && echo "$VERSION_CODENAME")

# Mirrors and proxies are set in late configuration files.
options=()
for file in "$parts"9*; do
	[ -f "$file" ] && options+=("--aptopt=$file")
done
sources=()
[ -f "$lists/debian.sources" ] && sources=("$lists/debian.sources")

rm -rf --one-file-system "$root.partial"
mmdebstrap --variant=apt "${options[@]}" --dpkgopt=force-unsafe-io \
	--include=systemd-sysv,udev,kmod,linux-image-amd64,xfsprogs,nfs-kernel-server,smartmontools,lvm2,cryptsetup-bin,fdisk \
	"$release" "$root.partial" "${sources[@]}"
mv "$root.partial" "$root"
