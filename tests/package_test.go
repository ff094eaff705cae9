package tests

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// onScratchSystem runs a script in a mount namespace in which changes to the system's directories are thrown away.
// Its working directory is the rig's.
func onScratchSystem(t *testing.T, script string, args ...string) {
	t.Helper()
	r := newRig(t, 0)
	must(t, os.WriteFile(filepath.Join(r.dir, "film.mp4"), clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Video: clips.H264 + " -b:v 2M"})), 0o644))
	const prologue = `
cd "$1"; shift
mkdir layers; mount -t tmpfs layers layers
for dir in /usr /etc /var/lib /var/log /var/cache $(find /sbin -maxdepth 0 -type d); do
	mkdir -p layers$dir/upper layers$dir/work
	mount -t overlay -o lowerdir=$dir,upperdir=$PWD/layers$dir/upper,workdir=$PWD/layers$dir/work overlay $dir
done
mount -t tmpfs run /run
trap 'apprfs umount mnt 2>/dev/null || true' EXIT
`
	run(t, "unshare", append([]string{"--mount", "--propagation", "private", "sh", "-exuc", prologue + script, "sh", r.dir}, args...)...)
}

// mainJob goes from an installed program to a video that survives a disk, by way of fstab.
const mainJob = `
apprfs init --config media --mountpoint mnt d1 d2 d3 d4 d5 d6 | grep 'systemctl enable --now apprfs@media'
echo 'sketch = "off"' >>/etc/apprfs/media.toml
test -z "$(systemd-analyze verify apprfs@media.service 2>&1)"
echo "media $PWD/mnt apprfs nofail,nosuid,nodev,x-systemd.automount,disk-wait=0 0 0" >/etc/fstab
mount -a
mount -a
test "$(grep -c " $PWD/mnt fuse.apprfs rw,nosuid,nodev" /proc/mounts)" = 1
cp film.mp4 mnt/
apprfs settle mnt
apprfs info --json mnt/film.mp4 | grep '"class":"video"'
apprfs umount mnt
rm -r d2
mount "$PWD/mnt"
cmp film.mp4 mnt/film.mp4
apprfs status mnt | grep degraded
apprfs umount mnt
bash -c ". $prefix/share/bash-completion/completions/apprfs; complete -p apprfs"
test -s $prefix/share/doc/apprfs/example.toml
zcat $prefix/share/man/man8/apprfs.8.gz | groff -man -ww -Tascii -P-cbou >manual 2>warnings
test ! -s warnings
grep -e --repair-delay manual
`

func TestPackagesAndClone(t *testing.T) {
	// The clone is of the working tree, so that changes are tested before they are committed.
	origin, clone := t.TempDir(), filepath.Join(t.TempDir(), "apprfs")
	run(t, "sh", "-euc", `cd .. && git ls-files -zco --exclude-standard | tar --null -T - --ignore-failed-read -cf - | tar -C "$1" -xf -
		cd "$1" && git init -q && git add -A && git -c user.name=test -c user.email=test@localhost commit -qm test && git tag v1.2.3-rc1`, "sh", origin)
	run(t, "git", "clone", "-q", "file://"+origin, clone)
	built := func(arch, kind string) string { return filepath.Join(clone, "dist", "apprfs_1.2.3~rc1_"+arch+kind) }

	// With a cold cache this compiles everything twice, which may outlast the harness's patience.
	if out, err := exec.CommandContext(t.Context(), "make", "-C", clone, "package").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		dir := t.TempDir()
		run(t, "dpkg-deb", "-x", built(arch, ".deb"), dir)
		run(t, "tar", "-C", dir, "--strip-components=1", "-xf", built(arch, ".tar.gz"))
		run(t, "cmp", filepath.Join(dir, "apprfs"), filepath.Join(dir, "usr/bin/apprfs"))
		program, err := elf.Open(filepath.Join(dir, "apprfs"))
		must(t, err)
		if field := run(t, "dpkg-deb", "-f", built(arch, ".deb"), "Architecture"); program.Machine != machine ||
			program.Section(".interp") != nil || strings.TrimSpace(field) != arch {
			t.Errorf("the %s package says %s, and holds a program for %v, or one that is not static", arch, field, program.Machine)
		}
		must(t, program.Close())
	}
	t.Run("deb", func(t *testing.T) {
		// Minimal systems tell dpkg to leave out documentation.
		onScratchSystem(t, `prefix=/usr; dpkg --no-triggers --path-include='/*' -i "$1"; apprfs --version | grep v1.2.3-rc1`+mainJob+
			`dpkg --no-triggers -r apprfs; test ! -e /usr/bin/apprfs; test ! -L /sbin/mount.apprfs; test -s /etc/apprfs/media.toml`, built(runtime.GOARCH, ".deb"))
	})
	t.Run("tarball", func(t *testing.T) {
		onScratchSystem(t, `prefix=/usr/local; tar xf "$1"; apprfs_*/install.sh; rm -r apprfs_*`+mainJob, built(runtime.GOARCH, ".tar.gz"))
	})
	t.Run("clone", func(t *testing.T) {
		onScratchSystem(t, `prefix=/usr/local; make -C "$1" install; rm -rf "$1"`+mainJob, clone)
	})
}

func TestMountHelper(t *testing.T) {
	onScratchSystem(t, `
ln -s "$1" /sbin/mount.apprfs; ln -sf "$1" /usr/local/bin/apprfs
mkdir 'é 1,a' 'é 2:b'
disks="$PWD/é 1,a:$PWD/é 2\\:b" options="state-dir=\"$PWD/s,t\",sketch=off,disk-wait=0"
if mount -t apprfs -o "$options" "$disks" mnt 2>refusal; then exit 1; fi
grep 'apprfs init' refusal
test -z "$(find é* -mindepth 1)"
apprfs init --state-dir s,t é*
if mount -t apprfs -o "$options,memroy=1G" "$disks" mnt 2>refusal; then exit 1; fi
grep 'did you mean "memory"' refusal

mount -t apprfs -o "$options" "$disks" mnt
cp film.mp4 mnt/
umount mnt
printf '%s %s apprfs %s\n' "$(printf %s "$disks" | sed 's/ /\\040/g')" "$PWD/mnt" "ro,noexec,$options" >/etc/fstab
mount -a
apprfs status mnt | grep read-only
grep " $PWD/mnt fuse.apprfs ro,noexec" /proc/mounts
cmp film.mp4 mnt/film.mp4
test ! -e /var/lib/apprfs/"$(ls s,t)"
`, binary)
}
