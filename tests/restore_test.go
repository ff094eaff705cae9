package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

const restoredDir = ".apprfs/restored"

var (
	cacheOn   = []string{"--restore-cache", "1G"}
	restoreOn = slices.Concat(sketchOn, cacheOn)
)

func (r *rig) cachedCopies() []string {
	found, _ := filepath.Glob(filepath.Join(r.state, "*", "restored", "*")) // the pattern is valid
	return found
}

// restoredNames lists everything under .apprfs/restored.
func (r *rig) restoredNames() (names []string) {
	r.t.Helper()
	must(r.t, fs.WalkDir(os.DirFS(r.path(restoredDir)), ".", func(name string, _ fs.DirEntry, err error) error {
		names = append(names, name)
		return err
	}))
	return names[1:]
}

// wantRefused fails unless restore gives one line with the reason, and leaves nothing beside the disks.
func (r *rig) wantRefused(reason string, args ...string) {
	r.t.Helper()
	before, _ := filepath.Glob(r.dir + "/*") // the pattern is valid
	out := try(r.t, binary, append([]string{"restore"}, args...)...)
	if after, _ := filepath.Glob(r.dir + "/*"); out.status != 1 || !strings.Contains(out.stderr, reason) ||
		strings.Count(out.stderr, "\n") != 1 || !slices.Equal(before, after) {
		r.t.Errorf("restore %q should fail with %q: %+v, leaving %q", args, reason, out, after)
	}
}

// psnrOfDamage compares two videos with their original, over the frames that differ in the first.
func psnrOfDamage(t testing.TB, original, concealed, restored string) (before, after float64) {
	t.Helper()
	var errs [2][]float64
	for i, path := range []string{concealed, restored} {
		must(t, damage.Compare(original, path, 0, func(a, b damage.Luma) { errs[i] = append(errs[i], a.MSE(b)) }))
	}
	var lost [2][]float64
	for i, e := range errs[0] {
		if e > 0 {
			lost[0], lost[1] = append(lost[0], e), append(lost[1], errs[1][i])
		}
	}
	return damage.PSNR(lost[0]), damage.PSNR(lost[1])
}

// unstarveFFmpeg gives the daemon's programs an ordinary priority. In the background they run only on an idle
// processor, and other tests may leave none for minutes.
func (r *rig) unstarveFFmpeg() {
	for _, process := range append(r.children("ffmpeg"), r.children("ffprobe")...) {
		threads, _ := os.ReadDir(process + "/task") // a process may end at any time
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				_ = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_NORMAL}, 0) // and so may a thread
			}
		}
	}
}

func TestVideoIsRestoredWithThreeOfSixDisksDeleted(t *testing.T) {
	original := busyClip(t, "a.mp4")
	r := newRig(t, 6).mount(restoreOn...)
	r.write("films/2020/a.mp4", clips.Read(t, original))
	r.write("films/notes", []byte("exact"))
	r.write("other/notes", []byte("exact"))
	r.settle()
	r.umount()
	r.destroy(0, 2, 4)
	r.forget()
	r.mount(restoreOn...)
	// No command hurries the work; status only looks.
	restored := r.path(restoredDir, "films/2020/a.mp4")
	eventually(t, "the video has been restored", func() bool {
		r.unstarveFFmpeg()
		return r.status().Restored.Videos == 1
	})
	if r.status().ReadOnly == "" {
		t.Error("the pool should be read-only, with half its disks and no state")
	}
	wantSamePlayback(t, restored, clips.Play(t, restored, "-xerror"), clips.Play(t, original))
	duration := func(path string) (seconds float64) {
		_, err := fmt.Sscan(run(t, "ffprobe", "-v", "error", "-show_entries", "format=duration", "-of", "csv=p=0", path), &seconds)
		must(t, err)
		return seconds
	}
	// The original has its duration in whole milliseconds.
	if got, want := duration(restored), duration(original); max(got-want, want-got) > 0.001 {
		t.Errorf("it lasts %f s, not %f s", got, want)
	}
	before, after := psnrOfDamage(t, original, r.path("films/2020/a.mp4"), restored)
	if t.Logf("damaged frames: %.1f dB concealed, %.1f dB restored", before, after); after < before+4 {
		t.Error("that is a gain of under 4 dB")
	}
	if got := r.restoredNames(); !slices.Equal(got, []string{"films", "films/2020", "films/2020/a.mp4"}) {
		t.Errorf("%s holds %q", restoredDir, got)
	}
	if got := run(t, "ls", "-A", r.mnt, r.path(".apprfs")); got != fmt.Sprintf("%s:\nfilms\nother\n\n%[1]s/.apprfs:\nrestored\n", r.mnt) {
		t.Errorf("the listing is:\n%s", got)
	}
	out := filepath.Join(r.dir, "out.mp4")
	run(t, binary, "restore", r.path("films/2020/a.mp4"), "-o", out)
	r.wantExact(restoredDir+"/films/2020/a.mp4", clips.Read(t, out))
	r.wantRefused("read-only", "--adopt", r.path("films/2020/a.mp4"))

	r.umount()
	r.mountWithPath(t.TempDir(), restoreOn...)
	r.wantExact(restoredDir+"/films/2020/a.mp4", clips.Read(t, out))
}

func TestRestoredCopyGivesNoWiderAccess(t *testing.T) {
	r, _ := damagedRig(t, map[string][]byte{"dir/a.mp4": clips.Read(t, busyClip(t, "a.mp4"))}, cacheOn...)
	r.settle()
	video, restored := r.path("dir/a.mp4"), r.path(restoredDir, "dir/a.mp4")
	// An ACL that refuses user 1234 alone: version, then tag, permissions and id of each entry.
	refusing := []byte("\x02\x00\x00\x00\x01\x00\x07\x00\xff\xff\xff\xff\x02\x00\x00\x00\xd2\x04\x00\x00\x04\x00\x05\x00\xff\xff\xff\xff" +
		"\x10\x00\x05\x00\xff\xff\xff\xff\x20\x00\x05\x00\xff\xff\xff\xff")
	for i, step := range []struct {
		change func() error
		reads  bool
	}{
		{func() error { return nil }, true},
		{func() error { return os.Chmod(video, 0o600) }, false},
		{func() error { return os.Chown(video, 1234, 1234) }, true},
		{func() error { return os.Chmod(r.path("dir"), 0o750) }, false},
		{func() error {
			return errors.Join(os.Chmod(r.path("dir"), 0o755), os.Chown(video, 0, 0), os.Chmod(video, 0o644))
		}, true},
		{func() error { return unix.Setxattr(video, meta.AccessACL, refusing, 0) }, false},
		{func() error { return unix.Removexattr(video, meta.AccessACL) }, true},
		{func() error { return unix.Setxattr(r.path("dir"), meta.AccessACL, refusing, 0) }, false},
	} {
		must(t, step.change())
		for _, path := range []string{video, restored} {
			if out := try(t, "setpriv", "--reuid=1234", "--regid=1234", "--clear-groups", "head", "-c1", path); (out.status == 0) != step.reads {
				t.Errorf("step %d: reading %s as another user: %+v", i, path, out)
			}
		}
	}
	for what, err := range map[string]error{
		"write": os.WriteFile(restored, nil, 0o644), "chmod": os.Chmod(restored, 0o777), "delete": os.Remove(restored),
		"create": os.WriteFile(r.path(restoredDir, "new"), nil, 0o644), "rename": os.Rename(r.path(".apprfs"), r.path("x")),
	} {
		if !errors.Is(err, syscall.EROFS) {
			t.Errorf("%s: %v", what, err)
		}
	}
	must(t, os.Rename(video, r.path("moved.mp4")))
	if got := r.restoredNames(); !slices.Equal(got, []string{"moved.mp4"}) {
		t.Errorf("after a rename there is %q", got)
	}
	must(t, os.Remove(r.path("moved.mp4")))
	// The kernel lets go of a deleted file a moment after unlink has returned.
	eventually(t, "the copy has gone with its video", func() bool {
		r.settle()
		return len(r.restoredNames())+len(r.cachedCopies()) == 0
	})
}

func TestCacheKeepsWhatWasOpenedLast(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, _ := damagedRig(t, map[string][]byte{"a.mp4": data})
	r.cloneFile("a.mp4", "b.mp4")
	out := filepath.Join(r.dir, "out.mp4")
	run(t, binary, "restore", r.path("a.mp4"), "-o", out)
	limit := max(len(data), len(clips.Read(t, out))) * 5 / 4
	r.remount("--restore-cache", fmt.Sprint(limit))
	for _, name := range []string{"a.mp4", "b.mp4"} {
		r.read(name)
		r.settle()
		if got, s := r.restoredNames(), r.status().Restored; !slices.Equal(got, []string{name}) || len(r.cachedCopies()) != 1 || s.Bytes > int64(limit) {
			t.Fatalf("after opening %s there is %q: %+v", name, got, s)
		}
	}
	if c := r.info("a.mp4").RestoredCopy; !strings.Contains(c.Reason, "--restore-cache") {
		t.Errorf("info does not say why there is no copy: %+v", c)
	}
}

func TestDamagedRestoredServesTheCopyAtTheOwnPath(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, putBack := damagedRig(t, map[string][]byte{"a.mp4": data})
	concealed := r.read("a.mp4")
	r.cloneFile("a.mp4", "replaced.mp4")
	r.umount()
	// The copy cannot be ready before ffmpeg is there.
	r.mountWithPath(filepath.Join(r.dir, "bin"), append(cacheOn, "--damaged", "restored")...)
	play := func() *os.File {
		f, err := os.Open(r.path("a.mp4"))
		must(t, err)
		t.Cleanup(func() { must(t, f.Close()) })
		return f
	}
	wantUndisturbed := func(f *os.File, want []byte) {
		t.Helper()
		must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
		if got, err := io.ReadAll(f); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("a player that had the file open gets %d other bytes: %v", len(got), err)
		}
	}
	early := play()
	fakeTools(t, r, passOn, passOn)
	r.settle()
	restored := r.read(restoredDir + "/a.mp4")
	if bytes.Equal(restored, concealed) {
		t.Fatal("the copy is the concealed video")
	}
	r.wantExact("a.mp4", restored)
	wantUndisturbed(early, concealed)
	if got := run(t, "find", r.mnt, "-name", "a.mp4", "-printf", "%s"); got != fmt.Sprint(len(restored)) || r.info("a.mp4").State != content.Approximate {
		t.Errorf("it is listed with %s bytes, of %d, and is %s", got, len(restored), r.info("a.mp4").State)
	}
	if _, err := os.OpenFile(r.path("a.mp4"), os.O_WRONLY, 0); !errors.Is(err, syscall.EPERM) {
		t.Errorf("opening it to write: %v", err)
	}
	must(t, os.Chmod(r.path("a.mp4"), 0o600))
	r.write("replaced.mp4", []byte("from a backup"))
	r.wantExact("replaced.mp4", []byte("from a backup"))

	late := play()
	putBack()
	eventually(t, "the exact file is back", func() bool { r.status(); return bytes.Equal(r.read("a.mp4"), data) })
	r.settle()
	wantUndisturbed(late, restored)
	if got := run(t, "stat", "-c", "%a", r.path("a.mp4")); got != "600\n" || len(r.cachedCopies()) > 0 {
		t.Errorf("its mode is %s, and the cache holds %q", got, r.cachedCopies())
	}
}

func TestAdoptMakesTheRestoredCopyTheFile(t *testing.T) {
	original := busyClip(t, "a.mkv")
	r, _ := damagedRig(t, map[string][]byte{"a.mkv": clips.Read(t, original)})
	must(t, errors.Join(os.Link(r.path("a.mkv"), r.path("link.mkv")), os.Chown(r.path("a.mkv"), 12, 34),
		os.Chmod(r.path("a.mkv"), 0o640), unix.Setxattr(r.path("a.mkv"), "user.note", []byte("kept"), 0)))
	concealed := r.read("link.mkv")
	if said := run(t, binary, "restore", "--adopt", r.path("a.mkv")); !strings.Contains(said, "This is final") {
		t.Errorf("it says: %s", said)
	}
	adopted := r.read("link.mkv")
	if bytes.Equal(adopted, concealed) {
		t.Fatal("the other name still leads to the concealed video")
	}
	r.kill()
	for _, disk := range []int{0, 2, 4} {
		must(t, os.Mkdir(r.disks[disk], 0o755))
	}
	r.mount()
	r.settle()
	r.wantState("healthy")
	r.wantExact("a.mkv", adopted)
	wantSamePlayback(t, "a.mkv", clips.Play(t, r.path("a.mkv"), "-xerror"), clips.Play(t, original))
	note := make([]byte, 4)
	_, err := unix.Getxattr(r.path("a.mkv"), "user.note", note)
	if got := run(t, "stat", "-c", "%a %u:%g %h", r.path("a.mkv")); err != nil || got+string(note) != "640 12:34 2\nkept" {
		t.Errorf("its attributes are %q and %q: %v", got, note, err)
	}
	if info := r.info("a.mkv"); !info.Restored || info.State != content.Exact || !strings.Contains(run(t, binary, "info", info.Path), "restored") {
		t.Errorf("it is not marked as restored, or not protected: %+v", info)
	}
	if r.write("a.mkv", clips.Read(t, original)); r.info("a.mkv").Restored {
		t.Error("the mark outlasts a replacement")
	}
}

func TestRestoreRefusesBadInput(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, _ := damagedRig(t, map[string][]byte{"a.mp4": data})
	r.write("exact.mp4", data)
	r.write("notes", noise(1, 100_000))
	r.settle()
	video, out, small := r.path("a.mp4"), filepath.Join(r.dir, "out.mp4"), filepath.Join(r.dir, "small")
	r.tmpfs(small, 64<<10)
	r.wantRefused("it is exact", r.path("exact.mp4"), "-o", out)
	r.wantRefused("it is exact", "--adopt", r.path("exact.mp4"))
	r.wantRefused("not a video", r.path("notes"), "-o", out)
	r.wantRefused("not a regular file", r.mnt, "-o", out)
	r.wantRefused("no such file", r.path("absent"), "-o", out)
	r.wantRefused("not in a mounted apprfs pool", binary, "-o", out)
	r.wantRefused("exists", video, "-o", r.path("notes"))
	r.wantExact("notes", noise(1, 100_000))
	r.wantRefused("cannot be created", video, "-o", filepath.Join(r.dir, "absent", "out.mp4"))
	r.wantRefused("no room", video, "-o", filepath.Join(small, "out.mp4"))
	if left := run(t, "ls", "-A", small); left != "" || len(r.cachedCopies()) > 0 {
		t.Errorf("%q is left, and %q in the cache", left, r.cachedCopies())
	}
	for _, args := range [][]string{
		{"restore", video}, {"restore", "--adopt", video, "-o", out}, r.mountArgs("--sketch", "on"),
		r.mountArgs("--restore-cache", "lots"), r.mountArgs("--damaged", "restored", "--restore-cache", "0"),
	} {
		if got := try(t, binary, args...); got.status != 2 {
			t.Errorf("%q is wrong usage: %+v", args, got)
		}
	}

	r.umount()
	r.state = filepath.Join(r.dir, "cramped")
	r.tmpfs(r.state, 48<<20)
	r.mount()
	r.wantRefused("state directory's filesystem has no room", video, "-o", out)
	r.umount()
	r.destroy(1)
	r.mount()
	r.wantRefused("lost key data", video, "-o", out)
}

func TestOlderKindsOfVideoAreRestoredAndSayWhatDiffers(t *testing.T) {
	originals := map[string]string{
		"a.vob": clips.Make(t, clips.Spec{Name: "a.vob", Video: clips.MPEG2 + " -q:v 1", Audio: clips.AC3}),
		"a.flv": clips.Make(t, clips.Spec{Name: "a.flv", Video: clips.H264 + " -crf 8", Audio: clips.AAC}),
		"a.mkv": clips.Stripped(t, busyClip(t, "a.mp4"), 1),
	}
	r := newRig(t, 6).mount(cacheOn...)
	for name, path := range originals {
		r.write(name, clips.Read(t, path))
	}
	r.write("a.wmv", clips.Read(t, clips.Make(t, clips.Spec{Name: "a.wmv", Seconds: 1, Video: "-c:v wmv2"})))
	r.settle()
	if reason := r.info("a.wmv").Reason; !strings.Contains(reason, "container is not supported") {
		t.Errorf("the reason for a.wmv is %q", reason)
	}
	r.umount()
	r.destroy(0, 2, 4)
	r.mount(cacheOn...)
	for name, original := range originals {
		out := filepath.Join(r.dir, name)
		said := run(t, binary, "restore", r.path(name), "-o", out)
		wantSamePlayback(t, out, clips.Play(t, out, "-xerror"), clips.Play(t, original))
		if strings.Contains(said, "DVD's navigation") != (name == "a.vob") {
			t.Errorf("of %s it says: %s", name, said)
		}
	}
	r.remount(cacheOn...)
	if text := run(t, binary, "info", r.path("a.vob")); !strings.Contains(text, "DVD's navigation") {
		t.Errorf("info says:\n%s", text)
	}
}
