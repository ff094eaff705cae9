#!/bin/bash
# Makes a sample pool of today's disk format, with its manifest, as an archive. It needs root and ffmpeg.
# Usage: hack/sample.sh tests/testdata/formatN.tar.xz
# An archive that has been released is never made again: a new format adds its own beside it.
set -euo pipefail
export LC_ALL=C TZ=UTC
umask 022

fail() { echo "sample: $*" >&2; exit 1; }

# A pool records where its disks are, so it is made in a /srv that only this script sees.
if [ "${1:-}" != --inside ]; then
	[ $# = 1 ] || fail "usage: hack/sample.sh ARCHIVE"
	[ "$(id -u)" = 0 ] || fail "run it as root"
	[ ! -e "$1" ] || fail "$1 exists, and is not to be replaced"
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	CGO_ENABLED=0 go build -C "$(dirname "$0")/.." -o "$work/" ./cmd/apprfs ./hack/bench
	PATH=$work:$PATH unshare --mount --pid --mount-proc --kill-child "$0" --inside >"$work/archive"
	cp "$work/archive" "$1"
	exit
fi

exec 3>&1 >&2
mount -t tmpfs tmpfs /srv
mkdir /srv/{sample,clips,pool}

# clip NAME SECONDS SIZE OPTION...
clip() {
	ffmpeg -v error -f lavfi -i "testsrc2=s=$3:r=25:d=$2" -f lavfi -i "sine=r=8000:d=$2" -g 25 -b:a 8k "${@:4}" \
		-fflags +bitexact -flags +bitexact "/srv/clips/$1"
}
clip film.mp4 2 192x108 -c:v libx264 -crf 14 -c:a aac
clip long.mp4 3 192x108 -c:v libx264 -crf 14 -c:a aac
clip broadcast.ts 1.2 128x72 -c:v libx265 -crf 22 -x265-params log-level=error:info=0 -c:a aac
clip web.webm 1.2 128x72 -c:v libvpx-vp9 -b:v 70k -c:a libopus

# text SEED SIZE repeats a line of 257 bytes, so that even its parity compresses.
text() {
	head -c "$2" < <(yes "$(for half in a b; do sha512sum <<<"$1$half" | head -c 128; done)")
}

# put FILE OFFSET writes standard input there.
put() { dd of="$1" bs=1M iflag=fullblock oflag=seek_bytes seek="$2" conv=notrunc status=none; }

start() {
	cd /
	apprfs mount --state-dir /srv/state --restore-cache 0 --sketch off "$@" /srv/pool &
	daemon=$!
	until mountpoint -q /srv/pool; do kill -0 $daemon; sleep 0.05; done
	cd /srv/pool
}

stop() { cd /; apprfs umount /srv/pool; wait $daemon; rm -r /srv/state; }

# The pool begins with an epoch that was forced on half of its disks.
disks=(/srv/sample/homes/disk0{1..6})
start --spare-parity on --video-placement home --trash 876000h "${disks[@]}"
stop
mkdir /srv/away
mv "${disks[@]:3}" /srv/away
start --force "${disks[@]}"
mkdir forced
stop
mv /srv/away/* /srv/sample/homes

start --sketch full "${disks[@]}"
text cold 300007 >cold
cp /srv/clips/film.mp4 video.mp4
# These share sets, in which some are padded, and one will be deleted.
cp /srv/clips/long.mp4 long.mp4
cp /srv/clips/film.mp4 partner.mp4
cp /srv/clips/long.mp4 leaving.mp4
text subtitles 300 >video.srt
apprfs settle /srv/pool
cp video.mp4 clone.mp4
cp cold clone
mkdir -p hot strong more/deep/down shared
apprfs policy set hot hot
apprfs policy set strong parity=4,cold
text hot 70001 >hot/file
text strong 5000 >strong/file
text sparse 5000 | put sparse 100000
text punched 20000 | put sparse 300000
fallocate --punch-hole --offset 304096 --length 8192 sparse
truncate -s 1000000 sparse
: >empty
text linked 1000 >linked
ln linked more/deep/down/second
ln linked more/third
ln -s $'../caf\xe9' more/symlink
text latin 100 >$'caf\xe9'
text long 10 >"more/$(printf 'n%.0s' {1..255})"
mkfifo fifo
mknod device c 300 70000
setfattr -n user.text -v words linked
setfattr -n user.binary -v 0x00ff0a80 linked
setfattr -n user.empty .
setfattr -h -n trusted.note -v link more/symlink
setfacl -m u:1001:r,g:1002:rw linked
setfacl -m d:u:1001:rwx shared
text inherited 10 >shared/file
chown -h 1000:100 linked more/symlink
chown 4000000000:4000000001 empty
chmod 4751 empty
chmod 3775 shared
touch -d '1960-01-02 03:04:05.123456789' empty
touch -a -d '2200-01-01 00:00:00.5' linked
# A log that is long enough is replaced by a checkpoint.
text gone 100000 >gone
sync gone
rm gone
apprfs trash empty /srv/pool
mkdir -p deleted
text deleted 200000 >deleted/file
touch -d 2020-01-01 deleted/file
rm -r deleted
apprfs settle /srv/pool
stop

start "${disks[@]}"
cp /srv/clips/{broadcast.ts,web.webm} more
apprfs settle /srv/pool
# The rest is in the log alone.
text edit 100 | put clone 150000
text synced 40000 >synced
mv more/third moved
mv leaving.mp4 leaving.tmp
rm leaving.tmp
text later 200 >long.srt
exec 4>unlinked.tmp
text unlinked 100 >&4
rm unlinked.tmp
sync clone synced
bench manifest /srv/pool "${disks[@]}" >/srv/sample/homes/manifest.json
kill -KILL $daemon
wait $daemon || true

# The ballast's bytes mean nothing, and would be nine tenths of the archive.
for ballast in /srv/sample/*/disk*/journal/ballast*; do shred --iterations 0 --zero --exact "$ballast"; done
tar -C /srv/sample --sort=name --numeric-owner -c homes | xz --lzma2=preset=9e,dict=16MiB >&3
