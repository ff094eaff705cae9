#!/bin/bash
# Runs inside the machine that run.sh boots, and reports on the second serial port.
set -euo pipefail
exec >/dev/ttyS1 2>&1
pool=/mnt/media unit=apprfs@media manual=/usr/share/doc/apprfs/docs versions=(4.2 3)

say() { echo "[${SECONDS}s] $*"; }

report_failure() {
	exec >/dev/ttyS1 2>&1
	journalctl -b --no-pager -u $unit -u nfs-server -u nfs-mountd -u 'srv-*' | tail -60
	cat /run/client-*.errors 2>/dev/null || true
	echo "FAIL: $1"
	stty -F /dev/ttyS1 sane # waits for the output to drain
	systemctl poweroff --force --force
}
trap 'report_failure "line $LINENO: $BASH_COMMAND"' ERR
set -E

# await runs a command until it succeeds.
await() {
	local deadline=$((SECONDS + 600))
	until "$@"; do
		[ $SECONDS -lt $deadline ] || report_failure "gave up on: $*"
		sleep 1
	done
}

main_pid() { systemctl show --property MainPID --value $unit; }
replaced() { [ "$(main_pid)" != "$1" ] && systemctl is-active -q $unit; }
healthy() { apprfs status $pool >/dev/null; }

set_up() {
	dpkg -i /opt/test/apprfs.deb >/dev/null
	local line n=0 device
	line=$(grep -o 'LABEL=disk1 .*' $manual/setup.md)
	for device in /dev/vd[b-g]; do
		n=$((n + 1))
		mkfs.xfs -q -L disk$n "$device"
		mkdir -p /srv/disk$n
		echo "${line//disk1/disk$n}" >>/etc/fstab
	done
	# A busy host can make any drive miss the manual's timeout, and only the third is meant to.
	sed -i '/^LABEL=disk3/!s/device-timeout=[0-9a-z]*/device-timeout=20min/' /etc/fstab
	udevadm settle
	systemctl daemon-reload
	systemctl start /srv/disk{1..6}
	apprfs init --config media --mountpoint $pool /srv/disk{1..6}
	systemctl enable --now $unit
	head -c 8M /dev/urandom | tee /opt/test/doc >$pool/doc
	grep -o "$pool  *[0-9.]*/24(.*" $manual/recipes.md | sed 's| [0-9./]*(| 127.0.0.1(no_root_squash,|' >/etc/exports
	exportfs -ra
}

# client keeps two files open over NFS, and writes, reads and creates without a pause until it is told to stop.
client() {
	local dir=/mnt/nfs$1 round=0
	trap - ERR
	exec 3<"$dir/doc" 4>"$dir/written$1"
	until [ -e /run/stop ]; do
		round=$((round + 1))
		echo $round >&4
		dd if=/dev/fd/3 iflag=direct bs=256k count=1 status=none | cmp -n 256k - /opt/test/doc
		echo $round >"$dir/new$1-$round"
		echo $round >"/run/round$1.new"
		mv "/run/round$1.new" "/run/round$1"
	done
	sync "$dir/written$1"
	cmp - /opt/test/doc <&3
}

past() { [ -s "/run/client-$1.errors" ] && report_failure "the NFS $1 client got an error" || [ "$(<"/run/round$1")" -gt "$2" ]; }

clients_carry_on() {
	local v
	for v in "${versions[@]}"; do await past "$v" $(($(<"/run/round$v") + 3)); done
	say "NFS clients carry on $1"
}

check_nfs() {
	local v pid clients=()
	for v in "${versions[@]}"; do
		mkdir -p "/mnt/nfs$v"
		mount -t nfs -o "vers=$v,nolock" 127.0.0.1:$pool "/mnt/nfs$v"
		echo 0 >"/run/round$v"
		client "$v" >"/run/client-$v.errors" 2>&1 &
		clients+=($!)
	done
	clients_carry_on "at first"
	systemctl restart $unit
	clients_carry_on "after a restart"
	for _ in 1 2 3; do
		pid=$(main_pid)
		kill -KILL "$pid"
		await replaced "$pid"
		clients_carry_on "after a crash"
	done
	touch /run/stop
	for pid in "${clients[@]}"; do wait "$pid"; done
	for v in "${versions[@]}"; do
		seq "$(<"/run/round$v")" >/run/expected
		cmp /run/expected "$pool/written$v"
		sed "s|^|$pool/new$v-|" /run/expected | xargs cat | cmp /run/expected -
		umount "/mnt/nfs$v"
	done
	say "all that they wrote is there"
}

check_late_drive() {
	systemctl is-active -q $unit
	await eval "journalctl -b --no-pager | grep 'Timed out waiting for device.*disk3' >/dev/null"
	if healthy; then report_failure "the pool is healthy without a disk"; fi
	cmp /opt/test/doc $pool/doc
	[ "$(<$pool/last)" = "written just before the power-off" ]
	cp /opt/test/doc $pool/meanwhile
	echo PLUG
	await mountpoint -q /srv/disk3
	await healthy
	say "the late drive is mounted, and has rejoined"
}

case $(grep -o 'stage=[a-z]*' /proc/cmdline) in
stage=install)
	set_up
	say "installed"
	check_nfs
	echo "written just before the power-off" >$pool/last
	;;
stage=late) check_late_drive ;;
esac
echo PASS
