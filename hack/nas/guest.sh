#!/bin/bash
# Runs inside the machine that run.sh boots, and reports on the second serial port.
set -euo pipefail
exec >/dev/ttyS1 2>&1
pool=/mnt/media unit=apprfs@media manual=/usr/share/doc/apprfs/docs versions=(4.2 3)

say() { echo "[${SECONDS}s] $*"; }

report_failure() {
	exec >/dev/ttyS1 2>&1
	journalctl -b --no-pager -u $unit -u nfs-server -u nfs-mountd -u 'srv-*' | tail -60
	cat /run/client-*.errors /run/status 2>/dev/null || true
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

# qemu has run.sh give a command to the emulator. The semicolon shows that the line is whole.
qemu() { echo "QEMU $*;"; }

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
	qemu drive_add 0 if=none,id=late,format=raw,file=disk3.img
	qemu device_add virtio-blk-pci,drive=late
	await mountpoint -q /srv/disk3
	await healthy
	say "the late drive is mounted, and has rejoined"
}

drive() { realpath /dev/disk/by-id/*_"$1" | sort -u | grep "^/dev/\(sd.\|nvme.n.\)$"; }

# set_up_drives makes a pool on a partition, a volume on an encrypted drive, an NVMe namespace and a SCSI drive.
set_up_drives() {
	udevadm settle
	echo ';' | sfdisk --quiet "$(drive SATA-ONE)"
	cryptsetup open --type plain --cipher aes-xts-plain64 --key-size 256 --key-file /opt/test/doc "$(drive SATA-TWO)" secret
	vgcreate --quiet group /dev/mapper/secret
	lvcreate --quiet --extents 100%FREE --name volume group
	udevadm settle
	local n=0 device
	for device in "$(drive SATA-ONE)1" /dev/group/volume "$(drive NVME-ONE)" "$(drive SCSI-ONE)"; do
		n=$((n + 1))
		mkfs.xfs -q "$device"
		mount --mkdir "$device" /srv/drive$n
	done
	apprfs init --config drives --mountpoint $pool /srv/drive{1..4}
}

# reports succeeds if status gives this state for the drive with this serial.
reports() {
	{ apprfs status --json $pool || true; } | tr -d ' \n' >/run/status
	grep -q "\"state\":\"$1\",\"model\":\"QEMU[^\"]*\",\"serial\":\"$2\"" /run/status
}

check_smart() {
	pool=/mnt/drives unit=apprfs@drives
	set_up_drives
	systemctl start $unit
	await reports ok SATA-ONE
	await reports ok SATA-TWO
	await reports ok NVME-ONE
	await reports unknown SCSI-ONE # the emulated one gives its name, and keeps no log
	say "smartctl reads every drive under the unit"

	cp /opt/test/doc $pool/doc
	qemu qom-set /machine/peripheral/flash smart_critical_warning 4
	await eval "apprfs scrub $pool >/dev/null; reports failing NVME-ONE"
	systemctl restart $unit
	await reports failing NVME-ONE
	apprfs status $pool | grep "NVME-ONE.*apprfs disk replace $pool /srv/drive3"
	[ "$(journalctl -b --no-pager -u $unit | grep -c 'NVME-ONE.* is failing')" = 1 ]
	say "a failing drive is named, and warned of once"

	# This shows that the unit's restrictions are in force here.
	systemctl stop $unit
	find /var/lib/apprfs -name smart.json -delete
	mkdir /run/systemd/system/$unit.service.d
	printf '[Service]\nDeviceAllow=\nDeviceAllow=/dev/fuse rw\n' >/run/systemd/system/$unit.service.d/closed.conf
	systemctl daemon-reload
	systemctl start $unit
	await eval "! reports ok SATA-ONE && grep -q Operationnotpermitted /run/status"
	cmp /opt/test/doc $pool/doc
	say "without the unit's DeviceAllow lines it reads none, and status says why"
}

case $(grep -o 'stage=[a-z]*' /proc/cmdline) in
stage=install)
	set_up
	say "installed"
	check_nfs
	echo "written just before the power-off" >$pool/last
	;;
stage=late) check_late_drive ;;
stage=smart) check_smart ;;
esac
echo PASS
