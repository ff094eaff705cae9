package tests

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func wantClassOf(r *rig, name, want string) {
	r.t.Helper()
	if info := r.info(name); info.Class != want {
		r.t.Errorf("%s is not %s: %+v", name, want, info)
	}
}

func TestMtimeOutlivesBackgroundWork(t *testing.T) {
	r, film := newRig(t, 6).mount(), clips.Make(t, clips.Spec{Name: "film.mp4"})
	bash(t, r.mnt, `touch -d @1234567890.123456789 "$1"; cp -p "$1" cp.mp4; rsync -t "$1" rsync.mp4`, film)
	const times = `stat --cached=never -c '%.9Y %.9Z' cp.mp4 rsync.mp4`
	before := bash(t, r.mnt, times)
	bashSays(t, r.mnt, times+` | cut -d' ' -f1 | uniq`, "1234567890.123456789")
	eventually(t, "the videos are split unasked", func() bool {
		return r.info("cp.mp4").Class == "video" && r.info("rsync.mp4").Class == "video"
	})
	bashSays(t, r.mnt, times, before)
	r.umount()
	r.destroy(2)
	must(t, os.Mkdir(r.disks[2], 0o755))
	r.mount().settle()
	r.wantState("healthy")
	bashSays(t, r.mnt, times, before)
	bashSays(t, r.mnt, `du -B512 cp.mp4`, fmt.Sprint((len(contentOf(t, film))+511)/512, "\tcp.mp4"))
}

func TestSettledVideoCanBeEdited(t *testing.T) {
	film := contentOf(t, clips.Make(t, clips.Spec{Name: "film.mp4", Audio: clips.AAC}))
	patch, middle := noise(1, 20_000), len(film)/2
	r := newRig(t, 6).mount()
	want := map[string][]byte{
		"appended": slices.Concat(film, patch), "patched": slices.Concat(film[:middle], patch, film[middle+len(patch):]),
		"beheaded": slices.Concat(patch, film[len(patch):]), "cut": film[:middle],
	}
	for name := range want {
		r.write(name, film)
	}
	r.settle()
	wantClassOf(r, "patched", "video")
	r.write("patch", patch)
	bash(t, r.mnt, `cat patch >>appended; dd if=patch of=patched bs=1M oflag=seek_bytes seek=$1 conv=notrunc
		dd if=patch of=beheaded bs=1M conv=notrunc; truncate -s $1 cut`, fmt.Sprint(middle))
	for range 2 {
		r.remount()
		for name, data := range want {
			r.wantExact(name, data)
		}
		r.settle()
	}
	// What is no longer a video has full parity again.
	r.umount()
	for _, disks := range [][]int{{0, 1, 2}, {3, 4, 5}} {
		without(r, disks, func() { r.wantExact("beheaded", want["beheaded"]); r.wantExact("cut", want["cut"]) })
		r.mount().umount()
	}
}

func copyRange(r *rig, from, to string, off, length int) {
	r.t.Helper()
	src, dst := openForTest(r.t, r.path(from), os.O_RDONLY), openForTest(r.t, r.path(to), os.O_WRONLY|os.O_CREATE)
	for at, end := int64(off), int64(off+length); at < end; {
		_, err := unix.CopyFileRange(int(src.Fd()), &at, int(dst.Fd()), nil, int(end-at), 0)
		must(r.t, err)
	}
	noErr(r.t, src.Close(), dst.Close())
}

func TestCopyFileRangeSharesShards(t *testing.T) {
	r, data := newRig(t, 6).mount(), noise(1, 32<<20)
	film := contentOf(t, clips.Make(t, clips.Spec{Name: "film.mp4", Size: "1280x720", Video: "-c:v libx264 -preset ultrafast -g 25"}))
	r.write("data", data)
	r.write("film", film)
	r.settle()
	before := r.du()
	copyRange(r, "data", "data copy", 0, len(data))
	copyRange(r, "data", "data part", 12345, 20<<20)
	copyRange(r, "film", "film copy", 0, len(film))
	if r.settle(); r.du()-before > int64(len(film))/2 {
		t.Errorf("the copies take %d bytes", r.du()-before)
	}
	wantClassOf(r, "film copy", "video")

	// Frames are due full parity in a file that is no video, and under a policy that says so.
	bash(t, r.mnt, `mkdir family; "$1" policy set family exact`, binary)
	copyRange(r, "film", "family/film", 0, len(film))
	copyRange(r, "film", "film start", 0, len(film)/2)
	copyRange(r, "film", "film end", 1000, len(film)-1000)
	bash(t, r.mnt, `rm film; head -c 16M /dev/zero 1<>data`)
	r.settle()
	r.remount()
	r.wantExact("film copy", film)
	r.umount()
	for _, disks := range [][]int{{0, 1, 2}, {3, 4, 5}} {
		without(r, disks, func() {
			r.wantExact("data copy", data)
			r.wantExact("data part", data[12345:][:20<<20])
			r.wantExact("film start", film[:len(film)/2])
			r.wantExact("family/film", film)
			r.wantExact("film end", film[1000:])
		})
		r.mount().umount()
	}
}
