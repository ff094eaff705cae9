package tests

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// originals are the trees that were copied into a pool, by the name of the copy.
type originals struct {
	trees map[string]string
	// deltas are the non-key frames of each MP4, by its name in the pool.
	deltas map[string][]clips.Packet
	// played are the contents that have been seen to play, by their hash.
	played map[uint64]bool
	whole  map[string]clips.Playback
}

func isMP4(name string) bool { return slices.Contains([]string{".mp4", ".mov"}, filepath.Ext(name)) }

// gatherClips returns a directory of MP4s of each layout and codec, and of the clips in $APPRFS_TEST_VIDEOS.
func gatherClips(t *testing.T) string {
	paths := clips.Shared(t)
	for _, spec := range []clips.Spec{
		{Name: "index-last.mp4", Audio: clips.AAC},
		{Name: "index-first.mov", Video: clips.HEVC, Audio: clips.AAC, Extra: "-movflags +faststart"},
		{Name: "two-sounds.mp4", Audio: clips.AAC, Extra: "-map 0 -map 1 -map 1"},
	} {
		paths = append(paths, clips.Make(t, spec))
	}
	dir := t.TempDir()
	bash(t, dir, `cp -p "$@" .`, paths...)
	return dir
}

func newOriginals() *originals {
	return &originals{map[string]string{}, map[string][]clips.Packet{}, map[uint64]bool{}, map[string]clips.Playback{}}
}

func (o *originals) copyIn(r *rig, name, tree string) {
	r.t.Helper()
	run(r.t, "cp", "-a", tree, r.path(name))
	r.settle()
	o.trees[name] = tree
}

func isClip(name string) bool { return strings.HasPrefix(name, "clips/") }

// each checks every name, size, mode and time, and passes on each regular file's name and original.
func (o *originals) each(r *rig, visit func(name, original string)) {
	r.t.Helper()
	for name, tree := range o.trees {
		wantSameListing(r.t, r.path(name), tree)
		must(r.t, filepath.WalkDir(tree, func(path string, e fs.DirEntry, err error) error {
			if err == nil && e.Type().IsRegular() {
				visit(name+strings.TrimPrefix(path, tree), path)
			}
			return err
		}))
	}
}

func (o *originals) wantAllExact(r *rig) {
	r.t.Helper()
	c := newComparer()
	o.each(r, func(name, original string) {
		if wrong, failed := c.compare(r.t, r.path(name), original); wrong+failed > 0 {
			r.t.Fatalf("%s has %d wrong and %d unreadable pieces", name, wrong, failed)
		}
	})
}

// comparer reads a copy beside its original, a piece at a time.
type comparer struct{ got, want []byte }

func newComparer() comparer { return comparer{make([]byte, 256<<10), make([]byte, 256<<10)} }

// compare counts the pieces that differ, and those that end in EIO.
func (c comparer) compare(t testing.TB, path, original string) (wrong, failed int) {
	t.Helper()
	a, err := os.Open(path)
	must(t, err)
	b, err := os.Open(original)
	must(t, err)
	defer func() { noErr(t, a.Close(), b.Close()) }()
	for off := int64(0); ; off += int64(len(c.want)) {
		size, end := b.ReadAt(c.want, off)
		n, err := a.ReadAt(c.got[:size], off)
		if errors.Is(err, unix.EIO) {
			failed++
		} else {
			must(t, err)
		}
		if !bytes.Equal(c.got[:n], c.want[:n]) {
			wrong++
		}
		if errors.Is(end, io.EOF) {
			return wrong, failed
		}
		must(t, end)
	}
}

// without mounts the pool with some disks gone, and leaves it unmounted with all of them back.
func without(r *rig, disks []int, check func()) {
	r.t.Helper()
	putBack := r.pull(disks...)
	r.mount()
	check()
	r.umount()
	putBack()
}

// TestLargePool takes one pool, with Go's source tree, a 1 GiB file and the clips, through each kind of loss.
func TestLargePool(t *testing.T) {
	r, o := newRig(t, 6).mount(), newOriginals()
	step := func(name string, do func(r *rig)) {
		if !t.Run(name, func(t *testing.T) { do(r.within(t)) }) {
			t.FailNow()
		}
	}
	large, clipDir := makeLargeFile(r), gatherClips(t)
	step("Go's tree takes at most 2.6 times its bytes", func(r *rig) {
		o.copyIn(r, "go", goSource(r.t))
		ratio := float64(r.du()) / float64(treeBytes(r.t, o.trees["go"]))
		if r.t.Logf("%.3f times", ratio); ratio > 2.6 {
			r.t.Fail()
		}
	})
	step("kill -9 during a copy loses no synced file", func(r *rig) {
		o.copyIn(r, "clips", clipDir)
		killDuringCopy(r, large+"/file")
		o.copyIn(r, "large", large)
		r.umount()
	})
	step("exact without the state directory and in another order", func(r *rig) {
		r.forget()
		r.disks = []string{r.disks[3], r.disks[5], r.disks[0], r.disks[4], r.disks[2], r.disks[1]}
		o.wantAllExact(r.mount())
		r.wantState("healthy")
		r.umount()
	})
	step("exact without any one disk", func(r *rig) {
		for disk := range r.disks {
			without(r, []int{disk}, func() { o.wantAllExact(r); r.wantState("degraded") })
			// As an owner would, let the disk catch up before another goes.
			r.mount().umount()
		}
	})
	step("only videos change without three", func(r *rig) {
		without(r, []int{0, 2, 5}, func() {
			if lost := o.wantHonest(r); lost > 0 {
				r.t.Errorf("%d files are lost", lost)
			}
		})
		r.mount().umount()
	})
	step("no wrong bytes without four", func(r *rig) {
		without(r, []int{1, 2, 3, 4}, func() { o.wantHonest(r) })
		r.mount().umount()
	})
	step("an empty directory is rebuilt, and then another disk may go", func(r *rig) {
		r.destroy(1)
		must(r.t, os.Mkdir(r.disks[1], 0o755))
		r.mount()
		eventually(r.t, "the pool is healthy", func() bool { return r.status().State == "healthy" })
		r.umount()
		r.destroy(4)
		o.wantAllExact(r.mount())
	})
}

// makeLargeFile returns a directory that holds 1 GiB of noise.
func makeLargeFile(r *rig) string {
	dir := filepath.Join(r.dir, "large")
	must(r.t, os.Mkdir(dir, 0o755))
	f := openForTest(r.t, dir+"/file", os.O_WRONLY|os.O_CREATE)
	_, err := io.CopyN(f, noiseStream(1), 1<<30)
	noErr(r.t, err, f.Close())
	return dir
}

func treeBytes(t testing.TB, dir string) (total int64) {
	must(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			total += info.Size()
		}
		return err
	}))
	return total
}

func killDuringCopy(r *rig, source string) {
	from, to := openForTest(r.t, source, os.O_RDONLY), openForTest(r.t, r.path("cut"), os.O_WRONLY|os.O_CREATE)
	synced := writeSampleFiles(r, "synced", 50)
	_, err := io.CopyN(to, from, 50<<20)
	must(r.t, err)
	copied := make(chan error)
	go func() {
		_, err := io.Copy(to, from)
		copied <- errors.Join(err, to.Close())
	}()
	if r.kill(); <-copied == nil {
		r.t.Fatal("the copy outlived the daemon")
	}
	wantErrno(r.t, unix.Statfs(r.mnt, &unix.Statfs_t{}), unix.ENOTCONN)
	r.mount()
	synced()
	bashSays(r.t, r.dir, `grep -c " $PWD/mnt " /proc/self/mounts`, "1")
	bash(r.t, r.mnt, `test ! -e cut || cmp -n "$(stat -c %s cut)" cut "$1"; rm -f cut`, source)
}
