package tests

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// damagedRig returns a mounted pool that holds a video in each of names, and has lost three of its six disks.
// Each video is settled alone, so its frames are spread over all the disks and some are sure to be lost.
func damagedRig(t testing.TB, videos map[string][]byte, flags ...string) (r *rig, putBack func()) {
	t.Helper()
	r = newRig(t, 6).mount(flags...)
	for name, data := range videos {
		r.write(name, data)
		r.settle()
	}
	r.umount()
	putBack = r.pull(0, 2, 4)
	r.mount(flags...)
	for name := range videos {
		if info := r.info(name); info.State != content.Approximate {
			t.Fatalf("%s has not lost frames: %+v", name, info)
		}
	}
	return r, putBack
}

// busyClip has enough delta bytes for a stripe of its own, which is never merged with another.
func busyClip(t testing.TB, name string) string {
	t.Helper()
	return clips.Make(t, clips.Spec{Name: name, Seconds: 6, Video: clips.H264 + " -crf 8", Audio: clips.AC3})
}

func frameTimes(frames []clips.Frame) (times []int64) {
	for _, f := range frames {
		times = append(times, int64(f.Time))
	}
	return times
}

// wantSamePlayback fails unless got has no message, the same frames at the same times, and the same sound.
func wantSamePlayback(t testing.TB, name string, got, want clips.Playback) {
	t.Helper()
	if got.Messages != "" || !slices.Equal(frameTimes(got.Video[0]), frameTimes(want.Video[0])) {
		t.Fatalf("%s has %d frames, of %d, or has them at other times: %s", name, len(got.Video[0]), len(want.Video[0]), got.Messages)
	} else if !slices.EqualFunc(got.Audio, want.Audio, slices.Equal) {
		t.Fatalf("%s does not have the original sound", name)
	}
}

// wantHonestInfo fails unless info covers every frame that differs, and returns the share that does not.
func wantHonestInfo(t testing.TB, info fileinfo.Info, got, want clips.Playback) (exact float64) {
	t.Helper()
	const slack = 0.03 // players disagree by less than a frame on when a clip starts
	same := 0
	for i, f := range want.Video[0] {
		at := f.Time.Seconds()
		if f == got.Video[0][i] {
			same++
		} else if !slices.ContainsFunc(info.Approximate, func(r fileinfo.TimeRange) bool { return r.From-slack <= at && at < r.To+slack }) {
			t.Fatalf("%s differs at %.2f s, outside %v", info.Path, at, info.Approximate)
		}
	}
	exact = float64(same) / float64(len(want.Video[0]))
	if info.ExactShare == nil || *info.ExactShare > exact+1e-9 || math.Abs(*info.ExactShare-exact) > 0.1 {
		t.Fatalf("%.3f of the frames are exact, but info says: %s", exact, run(t, binary, "info", info.Path))
	}
	return exact
}

func TestConcealedH264DecodesWithoutAMessageInEveryContainer(t *testing.T) {
	videos := remux(t, busyClip(t, "a.mkv"), "a.mp4", "a.m4v", "a.mkv", "a.ts", "a.m2ts", "a.avi", "a.h264")
	videos["cavlc.mp4"] = clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 6, Video: clips.H264 + " -crf 8 -coder 0"}))
	r, _ := damagedRig(t, videos)
	for name, data := range videos {
		if got := r.read(name); len(got) != len(data) || bytes.Equal(got, data) {
			t.Fatalf("%s has %d bytes, of %d, or no stand-ins", name, len(got), len(data))
		}
		want, got := clips.Play(t, clips.Write(t, name, data)), clips.Play(t, r.path(name), "-xerror")
		wantSamePlayback(t, name, got, want)
		if name == "a.mp4" || name == "a.mkv" {
			wantHonestInfo(t, r.info(name), got, want)
		}
	}
}

func TestTenMinuteVideoKeepsMostFramesWithTwoDisksLost(t *testing.T) {
	part := clips.Make(t, clips.Spec{Name: "part.mp4", Seconds: 20, Size: "160x90", Video: clips.H264 + " -g 50 -crf 14"})
	film := t.TempDir() + "/film.mp4"
	clips.FFmpeg(t, "-stream_loop", "29", "-i", part, "-c", "copy", film)
	want := clips.Play(t, film)
	if len(want.Video[0]) != 10*60*25 {
		t.Fatalf("the film has %d frames", len(want.Video[0]))
	}
	r := newRig(t, 6).mount()
	r.write("film.mp4", clips.Read(t, film))
	r.settle()
	r.umount()
	for _, pair := range [][]int{{0, 1}, {2, 3}, {4, 5}} {
		putBack := r.pull(pair...)
		r.mount("--read-only")
		got, info := clips.Play(t, r.path("film.mp4"), "-xerror"), r.info("film.mp4")
		wantSamePlayback(t, "film.mp4", got, want)
		exact := wantHonestInfo(t, info, got, want)
		if t.Logf("disks %v lost: %.1f%% of the frames are exact", pair, 100*exact); exact < 0.55 {
			t.Errorf("that is under 55%%")
		}
		var listed fileinfo.Info
		must(t, json.Unmarshal([]byte(run(t, binary, "damaged", "--json", r.mnt)), &listed))
		if !slices.Equal(listed.Approximate, info.Approximate) || *listed.ExactShare != *info.ExactShare {
			t.Errorf("damaged says %+v, and info %+v", listed, info)
		}
		for _, args := range [][]string{{"damaged", r.mnt}, {"info", r.path("film.mp4")}} {
			if text := run(t, binary, args...); !strings.Contains(text, "% of the frames are exact; approximate: ") {
				t.Errorf("%s gives no share or times:\n%s", args[0], text)
			}
		}
		r.umount()
		putBack()
	}
}

func TestDamagedErrorGivesEIOForEveryStandInByte(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, _ := damagedRig(t, map[string][]byte{"a.mp4": data}, "--damaged", "error")
	f, err := os.Open(r.path("a.mp4"))
	must(t, err)
	defer f.Close() //nolint:errcheck // it is only read
	exact, refused := 0, 0
	for page := range slices.Chunk(data, 4096) {
		got := make([]byte, len(page))
		if _, err := f.ReadAt(got, int64(exact+refused)*4096); errors.Is(err, syscall.EIO) {
			refused++
		} else if exact++; err != nil || !bytes.Equal(got, page) {
			t.Fatalf("page %d is neither exact nor refused: %v", exact+refused-1, err)
		}
	}
	if exact == 0 || refused == 0 {
		t.Fatalf("%d pages are exact and %d refused", exact, refused)
	}
}

// cloneFile copies with copy_file_range, which shares the bytes.
func (r *rig) cloneFile(from, to string) {
	r.t.Helper()
	source, err := os.Open(r.path(from))
	must(r.t, err)
	clone, err := os.Create(r.path(to))
	must(r.t, err)
	for n := 1; n > 0 && err == nil; {
		n, err = unix.CopyFileRange(int(source.Fd()), nil, int(clone.Fd()), nil, 1<<30, 0)
	}
	must(r.t, errors.Join(err, source.Close(), clone.Close()))
}

func TestConcealedFileCanOnlyBeClonedRenamedReplacedOrDeleted(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, _ := damagedRig(t, map[string][]byte{"a.mp4": data})
	concealed := r.read("a.mp4")
	for _, flags := range []int{os.O_WRONLY, os.O_RDWR, os.O_WRONLY | os.O_APPEND} {
		if _, err := os.OpenFile(r.path("a.mp4"), flags, 0); !errors.Is(err, syscall.EPERM) {
			t.Errorf("opening with flags %#x: %v", flags, err)
		}
	}
	if err := os.Truncate(r.path("a.mp4"), 100_000); !errors.Is(err, syscall.EPERM) {
		t.Errorf("truncating: %v", err)
	}
	for _, name := range []string{"overwritten", "replaced", "deleted", "kept"} {
		r.cloneFile("a.mp4", name)
	}
	must(t, os.Rename(r.path("a.mp4"), r.path("renamed")))
	r.write("overwritten", data)
	r.write("new", data)
	must(t, errors.Join(os.Rename(r.path("new"), r.path("replaced")), os.Remove(r.path("deleted"))))
	r.settle()
	r.remount()
	r.wantExact("overwritten", data)
	r.wantExact("replaced", data)
	r.wantExact("kept", concealed)
	if got := run(t, binary, "damaged", "-0", "--relative", r.mnt); got != "kept\x00renamed\x00" || r.info("kept").State != content.Approximate {
		t.Errorf("the damaged files are %q, and the clone is %s", got, r.info("kept").State)
	}
}

func TestNoStandInOutlivesTheReturnOfTheDisks(t *testing.T) {
	data := clips.Read(t, busyClip(t, "a.mp4"))
	r, putBack := damagedRig(t, map[string][]byte{"a.mp4": data})
	// A mapping that is held throughout shows the kernel's cache itself: opening again would empty it anyway.
	f, err := os.Open(r.path("a.mp4"))
	must(t, err)
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(data), unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	defer func() { must(t, errors.Join(unix.Munmap(mapped), f.Close())) }()
	if bytes.Equal(mapped, data) {
		t.Fatal("the video has no stand-ins")
	}
	putBack()
	eventually(t, "the video is no longer approximate", func() bool { return r.info("a.mp4").State != content.Approximate })
	r.settle()
	if !bytes.Equal(mapped, data) {
		t.Fatal("stand-in bytes are still in the kernel's cache")
	}
	r.wantExact("a.mp4", data)
}
