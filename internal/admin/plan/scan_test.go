package plan

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/coder"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// makeClip writes a video, and returns its size and that of its non-key frames as ffprobe sees them.
func makeClip(t *testing.T, path string) (size, delta float64) {
	t.Helper()
	if out, err := exec.Command("ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc2=s=640x360:d=4",
		"-c:v", "libx264", "-preset", "ultrafast", "-qp", "10", "-g", "10", path).CombinedOutput(); err != nil {
		t.Fatalf("ffmpeg: %v: %s", err, out)
	}
	packets, err := exec.Command("ffprobe", "-v", "error", "-show_entries", "packet=size,flags", "-of", "csv=p=0", path).Output()
	must(t, err)
	for packet := range strings.FieldsSeq(string(packets)) {
		if length, flags, _ := strings.Cut(packet, ","); !strings.Contains(flags, "K") {
			n, err := strconv.Atoi(length)
			must(t, err)
			delta += float64(n)
		}
	}
	info, err := os.Stat(path)
	must(t, err)
	return float64(info.Size()), delta
}

func TestScanMeasuresTheKeyShare(t *testing.T) {
	dir, link := t.TempDir(), filepath.Join(t.TempDir(), "link")
	clip := filepath.Join(dir, "films", "clip.mp4")
	must(t, os.Mkdir(filepath.Dir(clip), 0o755))
	size, delta := makeClip(t, clip)
	must(t, os.WriteFile(filepath.Join(dir, "not\n\xffa video.mp4"), make([]byte, 300_000), 0o644))
	// A pipe would hang the scan, and links would count the clip again.
	must(t, syscall.Mkfifo(filepath.Join(dir, "pipe.mp4"), 0o644))
	must(t, os.Symlink(clip, filepath.Join(dir, "again.mp4")))
	must(t, os.Symlink(dir, filepath.Join(dir, "loop")))
	must(t, os.Symlink(dir, link))

	s, err := Scan(t.Context(), link)
	must(t, err)
	if s.Videos != 1 || s.Others != 1 || s.Unreadable != 0 {
		t.Errorf("got %+v", s)
	}
	expect(t, "the videos' key share", s.VideoKeyShare, 1-delta/size, 0.01)
	expect(t, "the key share", s.KeyShare, 1-delta/(size+300_000), 0.01)

	r := mustPlan(t, Request{Kind: coder.RS, Scan: s})
	expect(t, "the planned key share", r.KeyShare, s.KeyShare, 0)
	expect(t, "groups", float64(r.IdealGroups), 1/s.KeyShare, 0.5)
}

func TestScanRefusals(t *testing.T) {
	dir := t.TempDir()
	if _, err := Scan(t.Context(), filepath.Join(dir, "absent")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("an absent directory gives %v", err)
	}
	if _, err := Scan(t.Context(), dir); err == nil || !strings.Contains(err.Error(), "--key-share") {
		t.Errorf("a directory without videos gives %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Scan(ctx, dir); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled scan gives %v", err)
	}
}
