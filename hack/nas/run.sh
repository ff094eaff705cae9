#!/usr/bin/env bash
# Follows docs/setup.md in an emulated Debian machine, with real systemd, udev and NFS. Needs root, on Debian for amd64.
#   run.sh PACKAGE.deb WORKDIR
# The Debian tree in WORKDIR is kept for the next run, and so are the logs.
set -euo pipefail
here=$(realpath "$(dirname "$0")")
package=$(realpath "$1")
mkdir -p "$2"
cd "$2"

[ -d root ] || "$here/image.sh" root
install -D -t root/opt/test "$here/guest.sh"
cp "$package" root/opt/test/apprfs.deb
echo '/dev/vda / ext4 defaults 0 1' >root/etc/fstab
echo '127.0.0.1 localhost nas' >root/etc/hosts
echo nas >root/etc/hostname
cat >root/etc/systemd/system/nas-test.service <<UNIT
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff

[Service]
ExecStart=/opt/test/guest.sh
UNIT

kernel_options=(root=/dev/vda rw console=ttyS0 systemd.wants=nas-test.service systemd.default_timeout_start_sec=10min)
# These only save time under emulation.
kernel_options+=(quiet systemd.show_status=0 mitigations=off cryptomgr.notests init_on_alloc=0 fsck.mode=skip)
for unit in getty.target ldconfig.service systemd-journal-catalog-update.service e2scrub_reap.service timers.target; do
	ln -sf /dev/null "root/etc/systemd/system/$unit"
done
rm -f ./*.img ./*.log
mkfs.ext4 -q -d root system.img 2G
truncate -s 1G disk{1..6}.img {sata1,sata2,nvme,scsi}.img

# relay gives qemu's monitor the commands that the guest prints in its log.
relay() {
	local sent=0 commands
	until grep -qs '^PASS\|^FAIL' "$1" || [ -e ended ]; do
		mapfile -t commands < <(grep -sPo '^QEMU \K.*(?=;)' "$1")
		for ((; sent < ${#commands[@]}; sent++)); do echo "${commands[sent]}"; done
		sleep 1
	done
}

# These answer smartctl, as virtio disks do not.
smart_drives=(
	-device ahci,id=sata -device virtio-scsi-pci,id=scsi
	-device ide-hd,bus=sata.0,drive=sata1,serial=SATA-ONE -device ide-hd,bus=sata.1,drive=sata2,serial=SATA-TWO
	-device nvme,id=flash,drive=nvme,serial=NVME-ONE -device scsi-hd,bus=scsi.0,drive=scsi,serial=SCSI-ONE
)
for name in sata1 sata2 nvme scsi; do smart_drives+=(-drive "if=none,id=$name,file=$name.img,format=raw,cache=unsafe"); done

# boot runs one of the guest's stages, with the disks of these numbers.
boot() {
	local stage=$1 n drives=()
	shift
	for n; do drives+=(-drive "file=disk$n.img,format=raw,if=virtio,cache=unsafe"); done
	[ "$stage" != smart ] || drives+=("${smart_drives[@]}")
	rm -f ended
	relay "$stage.log" | {
		timeout 30m qemu-system-x86_64 -accel "${ACCEL:-tcg}" -cpu Nehalem -smp 1 -m 1536 -nic none -display none -no-reboot \
			-kernel root/boot/vmlinuz-* -initrd root/boot/initrd.img-* \
			-append "${kernel_options[*]} stage=$stage" \
			-monitor stdio -serial "file:$stage-console.log" -serial "file:$stage.log" \
			-drive file=system.img,format=raw,if=virtio,cache=unsafe "${drives[@]}" >"$stage-monitor.log" || true
		touch ended
	}
	cat "$stage.log"
	grep -q '^PASS' "$stage.log"
}

boot install 1 2 3 4 5 6
boot late 1 2 4 5 6
boot smart 1 2 3 4 5 6
