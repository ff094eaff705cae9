package restore_test

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/restore"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

var find = sync.OnceValues(func() (*restore.Tools, error) { return restore.Find(context.Background()) })

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func tools(t testing.TB) *restore.Tools {
	if testing.Short() {
		t.Skip("it takes seconds of ffmpeg")
	}
	return must(find())(t)
}

// output returns a file to restore into.
func output(t testing.TB, data []byte) *os.File {
	t.Helper()
	f := must(os.OpenFile(clips.Write(t, "out", data), os.O_RDWR, 0))(t)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func section(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

func contents(t testing.TB, f *os.File) []byte {
	return must(io.ReadAll(io.NewSectionReader(f, 0, 1<<40)))(t)
}

type clip struct {
	*damage.Clip
	path string
}

func open(t testing.TB, path string) clip {
	t.Helper()
	return clip{must(damage.Open(clips.Read(t, path)))(t), path}
}

func (c clip) where(keep func(damage.Frame) bool) []damage.Frame {
	return slices.DeleteFunc(slices.Clone(c.Delta), func(f damage.Frame) bool { return !keep(f) })
}

func (c clip) gop(n int) []damage.Frame {
	return c.where(func(f damage.Frame) bool { return f.GOP == n })
}

func (c clip) job(t testing.TB, lose []damage.Frame, sketch []byte) restore.Job {
	t.Helper()
	concealed, lost, err := c.Lose(lose)
	must(0, err)(t)
	return restore.Job{Video: c.Video(concealed), Lost: lost, Sketch: section(sketch), Out: output(t, nil)}
}

func (c clip) restore(t *testing.T, lose []damage.Frame, sketch []byte) (string, restore.Caveats) {
	t.Helper()
	j := c.job(t, lose, sketch)
	caveats := must(tools(t).Restore(t.Context(), j))(t)
	return clips.Write(t, "restored"+filepath.Ext(c.path), contents(t, j.Out)), caveats
}

// errors returns the squared error of each frame of the first track.
func (c clip) errors(t *testing.T, restored string) (errors []float64) {
	t.Helper()
	want, _ := pictures(t, c.path, 100)
	got, messages := pictures(t, restored, 100)
	if len(got) != len(want) || messages != "" {
		t.Fatalf("%d frames decode, want %d; the decoder says %.400q", len(got), len(want), messages)
	}
	for i := range got {
		errors = append(errors, lumaError(got[i], want[i]))
	}
	return errors
}

// errorsAfter restores the clip after a loss.
func (c clip) errorsAfter(t *testing.T, lose []damage.Frame, sketch []byte) []float64 {
	t.Helper()
	restored, _ := c.restore(t, lose, sketch)
	return c.errors(t, restored)
}
