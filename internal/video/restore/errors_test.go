package restore_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore"
)

func TestFindSaysWhatIsMissing(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	if _, err := restore.Find(t.Context()); !errors.Is(err, restore.ErrNotInstalled) {
		t.Errorf("got %v", err)
	}
}

func TestBadJobsLeaveNoOutput(t *testing.T) {
	t.Parallel()
	v := open(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 2, Size: "160x96"}))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for _, c := range []struct {
		name   string
		change func(*restore.Job)
		want   error
	}{
		{"exact", func(j *restore.Job) { j.Lost = nil }, restore.ErrExact},
		{"not video", func(j *restore.Job) { j.Video = v.Video(bytes.Repeat([]byte("text "), 999)) }, restore.ErrUnsupported},
		{"empty", func(j *restore.Job) { j.Video = v.Video(nil) }, restore.ErrUnsupported},
		{"other container", func(j *restore.Job) { j.Video.Container = "matroska" }, restore.ErrUnsupported},
		{"unknown container", func(j *restore.Job) { j.Video.Container = "concat" }, restore.ErrUnsupported},
		{"other track", func(j *restore.Job) { j.Lost[0].Track = 1 }, restore.ErrUnsupported},
		{"other frames", func(j *restore.Job) { j.Lost = []restore.Lost{{Off: 1 << 40}} }, restore.ErrUnsupported},
		{"cancelled", func(j *restore.Job) { j.Progress = func(float64) { cancel() } }, context.Canceled},
	} {
		j := v.job(t, v.gop(1), nil)
		c.change(&j)
		if _, err := tools(t).Restore(ctx, j); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
		if left := contents(t, j.Out); len(left) > 0 {
			t.Errorf("%s: %d bytes are left", c.name, len(left))
		}
	}

	j := v.job(t, v.gop(1), nil)
	j.Out = output(t, []byte("precious"))
	if _, err := tools(t).Restore(t.Context(), j); err == nil || string(contents(t, j.Out)) != "precious" {
		t.Errorf("an output that is not empty gives %v and holds %d bytes", err, len(contents(t, j.Out)))
	}
}

func TestProgressRises(t *testing.T) {
	t.Parallel()
	v := open(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 2, Size: "160x96"}))
	j := v.job(t, v.gop(1), nil)
	var seen []float64
	j.Progress = func(done float64) { seen = append(seen, done) }
	must(tools(t).Restore(t.Context(), j))(t)
	if len(seen) < 25 || !slices.IsSorted(seen) || seen[len(seen)-1] != 1 {
		t.Errorf("progress was %v", seen)
	}
}

func TestNoRoom(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("it needs root")
	}
	dir := t.TempDir()
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=8k"); err != nil {
		t.Fatalf("this test needs to mount a tmpfs: %v", err)
	}
	defer func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) }()
	for _, name := range []string{"a.mp4", "a.h264"} {
		v := open(t, clips.Make(t, clips.Spec{Name: name, Seconds: 2, Size: "160x96"}))
		j := v.job(t, v.gop(1), nil)
		j.Out = must(os.Create(dir + "/" + name))(t)
		if _, err := tools(t).Restore(t.Context(), j); !errors.Is(err, syscall.ENOSPC) || len(contents(t, j.Out)) > 0 {
			t.Errorf("%s: got %v and %d bytes", name, err, len(contents(t, j.Out)))
		}
		must(0, j.Out.Close())(t)
	}
}

func TestNoSketchFitsATinyVideo(t *testing.T) {
	t.Parallel()
	v := open(t, smallClip(t, "a.mp4", "", ""))
	j := v.sketchJob(nil, nil)
	j.Allowance.Share = 0.002
	if err := tools(t).Sketch(t.Context(), j); !errors.Is(err, restore.ErrNoSketch) {
		t.Errorf("got %v", err)
	}
}
