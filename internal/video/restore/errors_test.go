package restore_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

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
		{"not video", func(j *restore.Job) { j.Video.File = nameless(t, bytes.Repeat([]byte("text "), 999), 0o444) }, restore.ErrUnsupported},
		{"empty", func(j *restore.Job) { j.Video.File = nameless(t, nil, 0o444) }, restore.ErrUnsupported},
		{"other container", func(j *restore.Job) { j.Video.Container = "matroska" }, restore.ErrUnsupported},
		{"unknown container", func(j *restore.Job) { j.Video.Container = "concat" }, restore.ErrUnsupported},
		{"other track", func(j *restore.Job) { j.Lost[0].Track = 1 }, restore.ErrUnsupported},
		{"other times", func(j *restore.Job) { j.Lost = []restore.Lost{{Time: time.Hour}} }, restore.ErrUnsupported},
		{"cancelled", func(j *restore.Job) { j.Progress = func(float64) { cancel() } }, context.Canceled},
	} {
		j := v.job(t, v.gop(1), nil)
		c.change(&j)
		if err := tools(t).Restore(ctx, j); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
		if left := contents(t, j.Out); len(left) > 0 {
			t.Errorf("%s: %d bytes are left", c.name, len(left))
		}
	}

	j := v.job(t, v.gop(1), nil)
	j.Out = nameless(t, []byte("precious"), 0o600)
	if err := tools(t).Restore(t.Context(), j); err == nil || string(contents(t, j.Out)) != "precious" {
		t.Errorf("an output that is not empty gives %v and holds %d bytes", err, len(contents(t, j.Out)))
	}
}

func TestProgressRisesAndOutputKeepsItsOwner(t *testing.T) {
	t.Parallel()
	v := open(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 2, Size: "160x96"}))
	j := v.job(t, v.gop(1), nil)
	var seen []float64
	j.Progress = func(done float64) { seen = append(seen, done) }
	must(0, tools(t).Restore(t.Context(), j))(t)
	if len(seen) < 25 || !slices.IsSorted(seen) || seen[len(seen)-1] != 1 {
		t.Errorf("progress was %v", seen)
	}
	info := must(j.Out.Stat())(t)
	if uid := int(info.Sys().(*syscall.Stat_t).Uid); uid != os.Geteuid() || info.Mode() != 0o640 {
		t.Errorf("the output belongs to %d, with mode %v", uid, info.Mode())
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
		if err := tools(t).Restore(t.Context(), j); !errors.Is(err, syscall.ENOSPC) || len(contents(t, j.Out)) > 0 {
			t.Errorf("%s: got %v and %d bytes", name, err, len(contents(t, j.Out)))
		}
		must(0, j.Out.Close())(t)
	}
}

func TestNoSketchFitsATinyVideo(t *testing.T) {
	t.Parallel()
	data := clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 2, Size: "160x96", Video: clips.H264 + " -crf 50"}))
	err := tools(t).Sketch(t.Context(), restore.Video{File: nameless(t, data, 0o444), Container: "mp4"}, nil, nil)
	if !errors.Is(err, restore.ErrNoSketch) {
		t.Errorf("got %v", err)
	}
}

func TestJoinedRecordingsAreRefused(t *testing.T) {
	t.Parallel()
	data := clips.Read(t, clips.Make(t, clips.Spec{Name: "a.ts", Seconds: 2, Size: "160x96"}))
	v := open(t, clips.Write(t, "joined.ts", slices.Concat(data, data)))
	if err := tools(t).Restore(t.Context(), v.job(t, v.gop(0), nil)); !errors.Is(err, restore.ErrUnsupported) {
		t.Errorf("got %v", err)
	}
}
