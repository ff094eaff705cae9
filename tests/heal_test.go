package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// holdings is what a pool's files should hold, by name.
type holdings map[string][]byte

// stock writes a video and some other files, and settles.
func stock(t *testing.T, r *rig) holdings {
	t.Helper()
	h := holdings{
		"films/a.mp4": clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 2, Audio: clips.AAC})),
		"big":         noise(1, 3<<20), "small": noise(2, 100),
	}
	for name, data := range h {
		r.write(name, data)
	}
	if r.settle(); r.info("films/a.mp4").Class != "video" {
		t.Fatal("the video was not split")
	}
	return h
}

func (h holdings) add(r *rig, name string) {
	r.t.Helper()
	h[name] = noise(uint64(len(h))+10, 2<<20)
	r.write(name, h[name])
}

// check reads past the kernel's cache.
func (h holdings) check(r *rig) {
	r.t.Helper()
	for name, data := range h {
		f, err := os.Open(r.path(name))
		must(r.t, err)
		must(r.t, f.Sync())
		must(r.t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
		must(r.t, f.Close())
		r.wantExact(name, data)
	}
}

func memberOf(r *rig, disk int) control.Disk {
	r.t.Helper()
	for _, d := range r.status().Disks {
		if d.Path == r.disks[disk] {
			return d
		}
	}
	r.t.Fatalf("%s is no member", r.disks[disk])
	return control.Disk{}
}

func wantEmptyDir(t *testing.T, dir string) {
	t.Helper()
	if entries, err := os.ReadDir(dir); err != nil || len(entries) > 0 {
		t.Fatalf("%s holds %v (%v)", dir, entries, err)
	}
}

func wantFailureWith(t *testing.T, out outcome, cause string) {
	t.Helper()
	if out.status != 1 || !strings.Contains(out.stderr, cause) {
		t.Fatalf("want exit status 1 and %q: %+v", cause, out)
	}
}

// imprint sums up the names, times and bytes under some directories.
func imprint(t *testing.T, dirs ...string) string {
	t.Helper()
	return run(t, "bash", append([]string{"-c", `set -o pipefail; tar c --sort=name "$@" | sha256sum`, "-"}, dirs...)...)
}

func TestBareMountPointIsNeverWritten(t *testing.T) {
	r := newRig(t, 4)
	// Each filesystem has a second mount, which keeps it while it is away from its path.
	attach := func(i int) { must(t, unix.Mount(r.disks[i]+".fs", r.disks[i], "", unix.MS_BIND, "")) }
	for i, disk := range r.disks {
		r.tmpfs(disk+".fs", 64<<20)
		must(t, unix.Mount("", disk+".fs", "", unix.MS_PRIVATE, ""))
		must(t, os.Mkdir(disk, 0o755))
		attach(i)
	}
	h := stock(t, r.mount())
	away := func(i int) {
		h.add(r, fmt.Sprint("without", i))
		h.check(r)
		r.settle()
		eventually(t, "status explains", func() bool { return strings.Contains(memberOf(r, i).Problem, "this disk had its own") })
		wantEmptyDir(t, r.disks[i])
		attach(i)
		eventually(t, "the disk is caught up", func() bool { return r.status().State == control.Healthy })
		r.settle()
	}
	must(t, unix.Unmount(r.disks[1], unix.MNT_DETACH))
	away(1)
	r.umount()
	must(t, unix.Unmount(r.disks[2], 0))
	r.forget()
	r.mount()
	away(2)
	run(t, binary, "scrub", r.mnt)

	// A new filesystem there is a replacement.
	must(t, unix.Unmount(r.disks[3], unix.MNT_DETACH))
	r.tmpfs(r.disks[3], 64<<20)
	eventually(t, "it is rebuilt", func() bool { return r.status().State == control.Healthy && len(r.shards(3)) > 0 })
	h.check(r)
	r.umount()

	for _, disk := range r.disks {
		must(t, unix.Unmount(disk, 0))
	}
	wantFailureWith(t, r.tryMount(), "is not mounted now")
	for _, disk := range r.disks {
		wantEmptyDir(t, disk)
	}
}

func TestFilesystemTurnsReadOnlyUnderThePool(t *testing.T) {
	r := newRig(t, 4)
	image := filepath.Join(r.dir, "ext4.img")
	run(t, "mkfs.ext4", "-q", image, "64M")
	must(t, os.Mkdir(r.disks[0], 0o755))
	run(t, "mount", "-o", "loop", image, r.disks[0])
	h := stock(t, r.mount())
	r.umount()
	run(t, "mount", "-o", "remount,ro", r.disks[0])
	h.add(r.mount(), "new")
	if h.check(r); memberOf(r, 0).State != control.Failing {
		t.Fatalf("%+v", r.status())
	}
	run(t, "mount", "-o", "remount,rw", r.disks[0])
	r.settle()
	run(t, binary, "scrub", r.mnt)

	// Now it dies as after a bad sector in its journal: every call fails.
	const shutdown, noLogFlush = 0x8004587d, 2
	f, err := os.Open(r.disks[0])
	must(t, err)
	must(t, unix.IoctlSetPointerInt(int(f.Fd()), shutdown, noLogFlush))
	must(t, f.Close())
	h.add(r, "newer")
	h.check(r)
	r.settle()
	if s := r.status(); s.State != control.Degraded || s.Files.Degraded > 0 {
		t.Fatalf("%+v", s)
	}
	h.check(r)
}

func TestEightDisksLoseThreeInTurn(t *testing.T) {
	r := newRig(t, 8).mount()
	h := stock(t, r)
	for _, path := range clips.Shared(t) {
		h[filepath.Base(path)] = clips.Read(t, path)
		r.write(filepath.Base(path), h[filepath.Base(path)])
	}
	r.settle()
	for _, disk := range []int{6, 0, 3} {
		r.pull(disk)
		r.settle()
		if s := r.status(); s.Files != (control.Files{}) {
			t.Fatalf("after losing disk %d: %+v", disk, s)
		}
	}
	// What is left has full protection again.
	r.umount()
	r.forget()
	r.destroy(1)
	h.check(r.mount())
}

func TestClonesAndDivergedHalvesAreRefused(t *testing.T) {
	r := newRig(t, 4).mount()
	r.write("both", noise(1, 1<<20))
	r.umount()
	all, clone := r.disks, filepath.Join(r.dir, "clone")
	run(t, "cp", "-a", all[0], clone)
	before := imprint(t, append(all[:4:4], clone)...)
	r.disks = []string{all[0], clone, all[2], all[3]}
	wantFailureWith(t, r.tryMount(), "one is a clone of the other")
	if imprint(t, append(all[:4:4], clone)...) != before {
		t.Fatal("the refusal changed the disks")
	}
	for i, half := range [][]string{all[:2], all[2:]} {
		r.disks = half
		r.forget()
		if r.mount(); r.status().ReadOnly == "" {
			t.Fatal("half a pool is writable without --force")
		}
		r.remount("--force")
		r.write(fmt.Sprint("half", i), noise(uint64(i), 300_000))
		r.umount()
	}
	r.disks, before = all, imprint(t, all...)
	wantFailureWith(t, r.tryMount(), "written apart")
	wantFailureWith(t, r.tryMount("--force"), "written apart")
	if imprint(t, all...) != before {
		t.Fatal("the refusal changed the disks")
	}
	// The way out that the message gives.
	saved := filepath.Join(r.dir, "saved")
	run(t, binary, "extract", all[0], all[1], saved)
	run(t, "test", "-s", filepath.Join(saved, "half0"))
	run(t, "rm", "-r", all[0]+"/journal", all[1]+"/journal")
	r.mount("--force").settle()
	r.wantState(control.Healthy)
	r.wantExact("both", noise(1, 1<<20))
	r.wantExact("half1", noise(1, 300_000))
}

func TestRotIsMendedByReadsAndByScrub(t *testing.T) {
	r := newRig(t, 6).mount()
	h := stock(t, r)
	r.umount()
	var shards []string
	for disk := range r.disks {
		shards = append(shards, r.shards(disk)...)
	}
	sums := func() string { return run(t, "sha256sum", shards...) }
	whole := sums()
	for _, shard := range r.shards(2) {
		flipBit(t, shard, 4096+10)
	}
	flipBit(t, filepath.Join(r.disks[4], "apprfs.label"), 15)
	h.check(r.mount())
	run(t, "cmp", filepath.Join(r.disks[4], "apprfs.label"), filepath.Join(r.disks[4], "apprfs.label.copy"))
	// The big file has a shard on every disk, and long enough for each to be damaged in a row of its own.
	for disk := range r.disks {
		for _, shard := range r.shards(disk) {
			if info, err := os.Stat(shard); err == nil && info.Size() > 1<<20 {
				flipBit(t, shard, 4096+int64(1+disk)<<16)
			}
		}
	}
	run(t, binary, "scrub", r.mnt)
	if sums() != whole || memberOf(r, 0).Errors == 0 || !strings.Contains(r.log(), "corruption") {
		t.Fatalf("the shards are not as they were, or nobody was told: %+v", r.status())
	}
}

func TestBadDiskCommandsLoseNothing(t *testing.T) {
	r := newRig(t, 4).mount("--parity", "3")
	h := stock(t, r)
	data := filepath.Join(r.dir, "data")
	must(t, os.MkdirAll(filepath.Join(data, "photos"), 0o755))
	must(t, os.Symlink(r.disks[1], filepath.Join(r.dir, "alias")))
	before := imprint(t, data)
	for _, c := range [][]string{
		{"not a member", "remove", data}, {"parity cannot spare", "remove", r.disks[0]},
		{"holds other data", "add", data}, {"holds other data", "replace", r.disks[0], data},
		{"already a member", "add", r.disks[1]}, {"already a member", "add", filepath.Join(r.dir, "alias")},
		{"inside the mount point", "add", r.path("disk")}, {"not a directory", "add", binary},
	} {
		wantFailureWith(t, try(t, binary, append([]string{"disk", c[1], r.mnt}, c[2:]...)...), c[0])
	}
	if r.wantState(control.Healthy); imprint(t, data) != before || len(r.status().Disks) != 4 {
		t.Fatal("a refusal changed something")
	}
	r.umount()
	flipBit(t, filepath.Join(r.disks[0], "apprfs.label"), 15)
	flipBit(t, filepath.Join(r.disks[0], "apprfs.label.copy"), 15)
	before = imprint(t, r.disks[0])
	h.check(r.mount())
	if r.settle(); !strings.Contains(memberOf(r, 0).Problem, "damaged label") || imprint(t, r.disks[0]) != before {
		t.Fatalf("a disk with no label left was changed, or not explained: %+v", r.status())
	}
}

// Inotify sees even a read from the page cache.
func TestListingAPoolOpensNothingOnItsDisks(t *testing.T) {
	r := newRig(t, 4).mount()
	stock(t, r)
	r.remount()
	r.settle()
	watch, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(t, err)
	defer unix.Close(watch) //nolint:errcheck // nothing was written
	for dir := range strings.FieldsSeq(run(t, "find", append(r.disks[:4:4], "-type", "d")...)) {
		_, err := unix.InotifyAddWatch(watch, dir, unix.IN_ALL_EVENTS)
		must(t, err)
	}
	seen := func() bool { n, _ := unix.Read(watch, make([]byte, 1<<16)); return n > 0 } // it fails if there is nothing
	run(t, "ls", "-lR", r.mnt)
	run(t, "df", r.mnt)
	if r.status(); seen() {
		t.Error("ls, df or status used a disk")
	}
	if r.read("big"); !seen() {
		t.Error("a read is not seen either")
	}
}
