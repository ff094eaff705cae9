package tests

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore"
)

var sketchOn = []string{"--sketch", "auto"}

func (r *rig) wantSketch(name string, want fileinfo.Stage) fileinfo.SketchInfo {
	r.t.Helper()
	s := r.info(name).Sketch
	if s == nil || s.State != want || want == fileinfo.Ready && s.Bytes == 0 {
		r.t.Fatalf("the sketch of %s is not %s: %+v", name, want, s)
	}
	return *s
}

// fakeTools is a directory for PATH, whose ffmpeg and ffprobe are shell scripts. $real is the true program.
func fakeTools(t testing.TB, r *rig, ffmpeg, ffprobe string) string {
	t.Helper()
	dir := filepath.Join(r.dir, "bin")
	must(t, os.MkdirAll(dir, 0o755))
	for name, script := range map[string]string{"ffmpeg": ffmpeg, "ffprobe": ffprobe} {
		path, err := exec.LookPath(name)
		must(t, err)
		must(t, os.WriteFile(filepath.Join(dir, name), fmt.Appendf(nil, "#!/bin/sh\nreal=%s\n%s\n", path, script), 0o755))
	}
	return dir
}

const (
	passOn  = `exec "$real" "$@"`
	failing = `case "$*" in *-encoders*) exec "$real" "$@";; esac; echo out of order >&2; exit 1`
)

// mountWithPath mounts with a PATH of the daemon's own.
func (r *rig) mountWithPath(path string, flags ...string) {
	r.t.Helper()
	run(r.t, "env", slices.Concat([]string{"PATH=" + path, binary}, r.mountArgs(append(slices.Clone(flags), "-d")...))...)
}

func TestSketchFollowsItsVideo(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.ts"))
	other := clips.Read(t, clips.Make(t, clips.Spec{Name: "b.ts", Seconds: 8, Video: clips.H264 + " -crf 4 -vf hflip"}))
	r := newRig(t, 6).mount()
	r.write("a.ts", data[:len(data)/2])
	r.settle()
	if s := r.wantSketch("a.ts", fileinfo.Omitted); !strings.Contains(s.Reason, "--sketch off") || r.status().Sketches.Bytes != 0 {
		t.Fatalf("with --sketch off: %+v", s)
	}
	r.remount(sketchOn...)
	r.settle()
	half := r.wantSketch("a.ts", fileinfo.Ready)

	r.writeInto("a.ts", data[len(data)/2:], len(data)/2)
	r.settle()
	whole, info := r.wantSketch("a.ts", fileinfo.Ready), r.wantSplit("a.ts", data)
	if whole.Bytes < half.Bytes*3/2 || whole.Bytes > info.Size*4/100+restore.SketchFloor || whole.StoredBytes/whole.Bytes != 2 {
		t.Errorf("the sketch of %d bytes went from %+v to %+v", info.Size, half, whole)
	}
	if bound := 1.05 * (2*float64(bytesInTier(info, "key")) + 1.2*float64(bytesInTier(info, "delta"))); float64(info.StoredBytes) > bound+2*restore.SketchFloor {
		t.Errorf("it is stored in %d bytes, over %.0f", info.StoredBytes, bound)
	}
	if text := run(t, binary, "status", r.mnt) + run(t, binary, "info", r.path("a.ts")); !strings.Contains(text, "Sketches:") || !strings.Contains(text, "sketch: ") {
		t.Errorf("status or info leaves sketches out:\n%s", text)
	}

	// The disks alone hold it, and a clone shares it.
	r.umount()
	r.forget()
	r.mount(sketchOn...)
	r.cloneFile("a.ts", "clone.ts")
	if got := r.info("clone.ts").Sketch; got.Bytes != whole.Bytes {
		t.Errorf("the clone has %+v, of %+v", got, whole)
	}
	r.writeInto("a.ts", other, 0)
	r.write("b.ts", other)
	r.settle()
	edited, fresh := r.wantSketch("a.ts", fileinfo.Ready), r.wantSketch("b.ts", fileinfo.Ready)
	if len(other) < len(data) || edited != fresh || r.wantSketch("clone.ts", fileinfo.Ready) != whole {
		t.Errorf("the edited video has %+v, a fresh one %+v, and the clone %+v", edited, fresh, r.info("clone.ts").Sketch)
	}
	if s := r.status().Sketches; s.Videos != 3 || s.Bytes != 2*fresh.Bytes+whole.Bytes || s.Waiting != 0 {
		t.Errorf("status counts %+v", s)
	}

	// A sketch is no file of the user's.
	r.umount()
	putBack := r.pull(0, 1, 2, 3)
	r.mount("--read-only")
	if f, listed := r.status().Files, run(t, binary, "damaged", r.mnt); f.Degraded+f.Approximate+f.Lost != 3 || strings.Count(listed, "\n") != int(f.Approximate+f.Lost) {
		t.Errorf("status counts %+v of 3 files, and damaged lists:\n%s", f, listed)
	}
	r.umount()
	putBack()
	r.mount(sketchOn...)
	must(t, errors.Join(os.Remove(r.path("a.ts")), os.Truncate(r.path("b.ts"), 0)))
	r.writeInto("clone.ts", noise(1, len(data)), 0)
	eventually(t, "the sketches have gone with their videos", func() bool {
		r.settle()
		s := r.status()
		return s.Sketches.Videos+s.Sketches.Bytes+s.Sketches.Waiting == 0 && s.Tiers[0].Name == "key" && s.Tiers[0].StoredBytes == 0
	})
}

func TestSketchIsLeftOutWhereTheSplitSavesLess(t *testing.T) {
	r := newRig(t, 6).mount(append(sketchOn, "--parity", "2", "--delta-parity", "1")...)
	r.write("a.mp4", clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mov", Audio: "-c:a pcm_s32le -ac 1"})))
	r.settle()
	if s := r.wantSketch("a.mp4", fileinfo.Omitted); !strings.Contains(s.Reason, "cost more than the split saves") || s.Bytes != 0 {
		t.Errorf("%+v", s)
	}
}

// children returns the /proc directories of the processes that the daemon has started and that run a program.
func (r *rig) children(program string) (dirs []string) {
	all, _ := filepath.Glob("/proc/[0-9]*") // the pattern is valid
	parent := fmt.Sprintf("\nPPid:\t%d\n", r.pid())
	for _, dir := range all {
		status, _ := os.ReadFile(dir + "/status") // a process may end at any time
		if bytes.Contains(status, []byte(parent)) && bytes.HasPrefix(status, []byte("Name:\t"+program+"\n")) {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

func TestSketchingResumesAfterACrashAndRunsConfined(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.ts"))
	r := newRig(t, 6).mount(sketchOn...)
	r.write("secret.ts", data[:len(data)/2])
	r.settle()
	half := r.wantSketch("secret.ts", fileinfo.Ready)
	r.remount()
	r.writeInto("secret.ts", data[len(data)/2:], len(data)/2)
	r.settle()
	r.umount()

	// With no command typed, the worker starts on the rest, and is caught at it.
	r.mountWithPath(fakeTools(t, r, passOn, `exec /bin/sleep 1000`)+":"+os.Getenv("PATH"), sketchOn...)
	eventually(t, "the worker runs", func() bool { return len(r.children("sleep")) > 0 })
	child := r.children("sleep")[0]
	status, stat := string(clips.Read(t, child+"/status")), strings.Fields(string(clips.Read(t, child+"/stat")))
	if !strings.Contains(status, "Uid:\t65534\t65534") || stat[18] != "19" {
		t.Errorf("it runs at nice %s, as:\n%s", stat[18], status)
	}
	for fd := range 4 {
		if target, err := os.Readlink(fmt.Sprint(child, "/fd/", fd)); err != nil || !strings.HasPrefix(target, "pipe:") {
			t.Errorf("its descriptor %d is %q: %v", fd, target, err)
		}
	}
	// It does not keep the mount busy.
	pid := r.pid()
	run(t, "umount", r.mnt)
	signalAndWait(t, pid, 0)
	r.mountWithPath(filepath.Join(r.dir, "bin")+":"+os.Getenv("PATH"), sketchOn...)
	eventually(t, "the worker runs again", func() bool { return len(r.children("sleep")) > 0 })
	r.kill()
	r.mount(sketchOn...)
	if kept := r.info("secret.ts").Sketch; kept.Bytes < half.Bytes {
		t.Errorf("the crash left %+v of %+v", kept, half)
	}
	r.settle()
	if whole := r.wantSketch("secret.ts", fileinfo.Ready); whole.Bytes < half.Bytes*3/2 {
		t.Errorf("the sketch went from %+v to %+v", half, whole)
	}
}

func TestEverythingElseWorksWithoutFFmpeg(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, empty := newRig(t, 6), t.TempDir()
	r.mountWithPath(empty, restoreOn...)
	r.write("a.mp4", data)
	r.settle()
	r.wantSplit("a.mp4", data)
	if text := run(t, binary, "status", r.mnt); !strings.Contains(text, "install the ffmpeg package") {
		t.Errorf("status does not say what is missing:\n%s", text)
	}
	r.wantSketch("a.mp4", fileinfo.Waiting)
	if s := r.status().Sketches; s.WaitingBytes != int64(len(data)) || s.SecondsLeft != 0 {
		t.Errorf("with %d bytes to sketch and no pace to go by, status has %+v", len(data), s)
	}
	r.umount()
	r.pull(0, 2, 4)
	r.mountWithPath(empty, restoreOn...)
	r.settle()
	if got := clips.Play(t, r.path("a.mp4"), "-xerror"); len(got.Video[0]) != 150 {
		t.Errorf("the concealed video has %d frames", len(got.Video[0]))
	}
	r.wantRefused("install the ffmpeg package", r.path("a.mp4"), "-o", filepath.Join(r.dir, "out.mp4"))
}

func TestFailureOfFFmpegMarksOneFileAndIsNotRetried(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r := newRig(t, 6)
	onlyH264 := `case "$*" in *"-strict strict"*) echo out of order >&2; exit 1;; esac; ` + passOn
	r.mountWithPath(fakeTools(t, r, onlyH264, passOn)+":"+os.Getenv("PATH"), restoreOn...)
	r.write("bad.mp4", data)
	r.settle()
	r.write("good.mkv", clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mkv", Video: clips.MPEG2 + " -q:v 1", Size: "640x360"})))
	r.settle()
	r.settle()
	r.wantSketch("good.mkv", fileinfo.Ready)
	if s := r.wantSketch("bad.mp4", fileinfo.Failed); !strings.Contains(s.Reason, "out of order") || r.status().Sketches.Failed != 1 {
		t.Errorf("info says %+v, and status %+v", s, r.status().Sketches)
	}
	r.umount()
	r.pull(0, 2, 4)
	r.mountWithPath(fakeTools(t, r, failing, passOn)+":"+os.Getenv("PATH"), restoreOn...)
	for range 3 {
		r.settle()
		r.read("bad.mp4")
	}
	if c := r.info("bad.mp4").RestoredCopy; c.State != fileinfo.Failed || !strings.Contains(c.Reason, "out of order") || r.status().Restored.Failed != 2 {
		t.Errorf("info says %+v, and status %+v", c, r.status().Restored)
	}
	if log := r.log(); strings.Count(log, "could not be sketched") != 1 || strings.Count(log, "could not be restored") != 2 {
		t.Errorf("each failure should be logged once")
	}
	if left := r.cachedCopies(); len(left) > 0 {
		t.Errorf("%q is left in the cache", left)
	}
}

func TestSketchingNeedsNoOpenMountOrFile(t *testing.T) {
	r := newRig(t, 6).mount(append(sketchOn, "--allow-other=false")...)
	must(t, os.Mkdir(r.path("private"), 0o700))
	must(t, os.WriteFile(r.path("private/-i \xff\n.mp4"), clips.Read(t, busyClip(t, "a.mp4")), 0o400))
	r.settle()
	r.wantSketch("private/-i \xff\n.mp4", fileinfo.Ready)
}

func TestOrdinaryUserGetsSketchesAndRestoredVideos(t *testing.T) {
	const owner = 65534
	r := newRig(t, 0)
	inside := privateFuse(r)
	bash(t, r.dir, `install -d -m 755 -o "$1" -g "$1" home; install -m 644 "$2" home/a.mp4`, fmt.Sprint(owner), busyClip(t, "a.mp4"))
	out := inside(asUser(owner, `cd home && "$A" mount -d d1 d2 d3 d4 d5 d6 mnt && cp a.mp4 mnt && "$A" settle mnt && "$A" umount mnt &&
		rm -r d1 d3 d5 && "$A" mount -d d1 d2 d3 d4 d5 d6 mnt && "$A" restore mnt/a.mp4 -o out.mp4 &&
		cmp out.mp4 mnt/.apprfs/restored/a.mp4 && "$A" info mnt/a.mp4`))
	if out.status != 0 || !strings.Contains(out.stdout, "KiB, stored as") {
		t.Fatalf("%+v", out)
	}
}

func TestFullSketchIsLargerAndStillWithinFourPercent(t *testing.T) {
	video := clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Video: clips.H264 + " -preset ultrafast -qp 6 -vf noise=alls=60:allf=t"}))
	sizes := map[string]int64{}
	for _, mode := range []string{"auto", "full"} {
		r := newRig(t, 6).mount("--sketch", mode)
		r.write("a.mp4", video)
		r.settle()
		sizes[mode] = r.wantSketch("a.mp4", fileinfo.Ready).Bytes
	}
	if sizes["full"] <= sizes["auto"] || sizes["full"] > int64(len(video))*4/100 {
		t.Errorf("a video of %d bytes has sketches of %v", len(video), sizes)
	}
}

func TestEditInPlaceDropsTheSketch(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r := newRig(t, 6).mount(sketchOn...)
	r.write("a.mp4", data)
	r.settle()
	r.wantSketch("a.mp4", fileinfo.Ready)
	// With sketching off, any sketch that is there is the old one.
	r.remount()
	frames := nonKeyPackets(t, r.path("a.mp4"))
	at := int(frames[len(frames)/2].Pos + frames[len(frames)/2].Size/2)
	r.writeInto("a.mp4", []byte{data[at] ^ 0x55}, at)
	if r.settle(); r.status().Sketches.Bytes != 0 {
		t.Fatalf("the sketch outlasts an edit: %+v", r.status().Sketches)
	}
	r.remount(sketchOn...)
	r.settle()
	r.wantSketch("a.mp4", fileinfo.Ready)
}
