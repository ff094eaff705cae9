package tests

import (
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// fingerprint describes everything under dir, but for what is mounted there.
func fingerprint(t testing.TB, dir string) string {
	t.Helper()
	return bash(t, dir, `find . -xdev -printf '%p %y %m %T@\n' -type f -exec cksum {} + | sort`)
}

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	const pools = `"$A" init --state-dir state a1 a2 a3 a4; "$A" init --state-dir state b1 b2 b3 b4`
	for _, c := range []struct{ name, before, mount, says string }{
		{"the same disk twice", ``, `d1 d2 d3 d1 mnt`, "twice"},
		{"the same disk through a link", `mkdir d1; ln -s d1 link`, `d1 d2 link mnt`, "twice"},
		{"a member twice", pools, `a1 a2 a3 a4 ./a1/ mnt`, "twice"},
		{"a disk inside the mount point", ``, `d1 d2 mnt/d3 mnt`, "inside the mount point"},
		{"the mount point inside a disk", ``, `d1 d2 d3 d3/mnt`, "inside disk"},
		{"a disk inside another", ``, `d1 d2 d1/d3 mnt`, "inside disk"},
		{"a directory with other data", `mkdir d2; echo text >d2/letter`, `d1 d2 d3 mnt`, "other data"},
		{"a file for a disk", `touch d2`, `d1 d2 d3 mnt`, "not a directory"},
		{"disks of two pools", pools, `a1 a2 b3 b4 mnt`, "another pool"},
		{"another pool's disk as one more", pools, `a1 a2 a3 a4 b1 mnt`, "another pool"},
		{"another pool's disk in a member's place", pools, `a1 a2 a3 b4 mnt`, "another pool"},
		{"other data in a member's place", pools + `; mkdir d4; echo text >d4/letter`, `a1 a2 a3 d4 mnt`, "other data"},
		{"too much parity", ``, `--parity 3 d1 d2 d3 mnt`, "parity"},
		{"too much parity for a pool", pools, `--parity 4 a1 a2 a3 a4 mnt`, "parity"},
		{"more delta parity than parity", ``, `--parity 1 --delta-parity 2 d1 d2 d3 d4 mnt`, "parity"},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newRig(t, 0)
			bash(t, r.dir, "A=$1\n"+c.before, binary)
			before := fingerprint(t, r.dir)
			wantOneError(t, tryBash(t, r.dir, `"$1" mount -d --state-dir state `+c.mount, binary), c.says)
			wantSameFingerprint(t, before, fingerprint(t, r.dir))
		})
	}
}

// wantSameFingerprint leaves out the state directory, which is only a cache, once there is one.
func wantSameFingerprint(t *testing.T, before, after string) {
	t.Helper()
	lines := func(all string) []string {
		return slices.DeleteFunc(strings.Split(all, "\n"), func(line string) bool { return strings.Contains(line, "./state/") })
	}
	if !slices.Equal(lines(before), lines(after)) {
		t.Errorf("something changed; before:\n%s\nafter:\n%s", before, after)
	}
}

func wantOneError(t *testing.T, out outcome, says string) {
	t.Helper()
	message, _, _ := strings.Cut(out.stderr, "\nSee: ")
	if out.status != 1 && out.status != 2 || out.stdout != "" || !strings.HasPrefix(message, "apprfs: ") ||
		strings.Contains(strings.TrimSpace(message), "\n") || !strings.Contains(message, says) {
		t.Errorf("want one error about %q, got %+v", says, out)
	}
}

func TestMountedPoolIsRefused(t *testing.T) {
	r := newRig(t, 6).mount()
	r.write("file", []byte("text"))
	r.settle()
	elsewhere := r.within(t)
	elsewhere.mnt, elsewhere.state = r.dir+"/mnt2", r.dir+"/state2"
	for _, second := range []*rig{r, elsewhere} {
		wantOneError(t, second.tryMount(), "already mounted")
	}
	bashSays(t, r.dir, `echo *`, "d1 d2 d3 d4 d5 d6 mnt state")
	r.wantExact("file", []byte("text"))
	r.wantState("healthy")
}

func TestNoFuseDevice(t *testing.T) {
	r := newRig(t, 6)
	before := fingerprint(t, r.dir)
	args := append([]string{"-m", "sh", "-c", `mount -t tmpfs none /dev && exec "$@"`, "sh", binary}, r.mountArgs()...)
	wantOneError(t, try(t, "unshare", args...), "/dev/fuse")
	wantSameFingerprint(t, before, fingerprint(t, r.dir))
}

func TestDisksOnOneDeviceAreWarnedOf(t *testing.T) {
	const warning = "fail together"
	if out := newRig(t, 3).tryMount(); out.status != 0 || !strings.Contains(out.stderr, warning) {
		t.Errorf("on one device: %+v", out)
	}
	r := newRig(t, 3)
	for _, disk := range r.disks {
		r.tmpfs(disk, 16<<20)
	}
	if out := r.tryMount(); out.status != 0 || strings.Contains(out.stderr, warning) {
		t.Errorf("on three devices: %+v", out)
	}
}

func TestBrokenMP4IsStoredExactAsCold(t *testing.T) {
	last := contentOf(t, clips.Make(t, clips.Spec{Name: "last.mp4", Audio: clips.AAC}))
	first := contentOf(t, clips.Make(t, clips.Spec{Name: "first.mp4", Audio: clips.AAC, Extra: "-movflags +faststart"}))
	scrambled := slices.Clone(last)
	copy(scrambled[strings.LastIndex(string(last), "moov")+4:], noise(1, len(last)))
	files := map[string][]byte{
		"no-index.mp4": last[:len(last)/2], "half-an-index.mp4": last[:len(last)-500], "half-the-frames.mp4": first[:len(first)/2],
		"scrambled-index.mp4": scrambled, "not-one.mp4": noise(2, 100_000),
	}
	r := newRig(t, 6).mount()
	for name, data := range files {
		r.write(name, data)
	}
	r.write("video.txt", last)
	r.settle()
	if class := r.info("video.txt").Class; class != "video" {
		t.Errorf("a whole MP4 under another name is %s", class)
	}
	for name := range files {
		if info := r.info(name); info.Class != "cold" {
			t.Errorf("%s: %+v", name, info)
		}
	}
	r.umount()
	r.destroy(0, 2, 4)
	r.mount()
	for name, data := range files {
		r.wantExact(name, data)
	}
}
