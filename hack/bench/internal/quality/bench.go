package quality

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/apprfs/apprfs/internal/video/restore"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

type bench struct {
	share float64 // of a clip's size, for its sketch; 0 for what a pool would give
	tools *restore.Tools
	dir   string
}

// subject is a clip, with the files made from it.
type subject struct {
	*damage.Clip
	original, concealed, restored string
	share                         float64 // of its size, for its sketch
	sketch                        []byte
	lost                          []restore.Lost
}

func (b bench) open(path string) (*subject, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	clip, err := damage.Open(data)
	if err != nil {
		return nil, err
	}
	name := func(base string) string { return filepath.Join(b.dir, base+filepath.Ext(path)) }
	s := &subject{Clip: clip, share: cmp.Or(b.share, clip.SketchShare()), original: name("original"), concealed: name("concealed"), restored: name("restored")}
	return s, writeReadable(s.original, data)
}

// writeReadable writes a file that the sandbox's user can read, whatever the umask.
func writeReadable(path string, data []byte) error {
	return errors.Join(os.WriteFile(path, data, 0o644), os.Chmod(path, 0o644))
}

func (b bench) sketch(ctx context.Context, s *subject) error {
	if s.share == 0 {
		return nil
	}
	f, err := os.Open(s.original)
	if err != nil {
		return err
	}
	err = b.tools.Sketch(ctx, restore.Video{File: f, Container: s.Container, SketchShare: s.share}, nil, func(segment []byte) error {
		s.sketch = append(s.sketch, segment...)
		return nil
	})
	if errors.Is(err, restore.ErrNoSketch) {
		err = nil
	}
	return errors.Join(err, f.Close())
}

func (s *subject) lose(frames []damage.Frame) error {
	data, lost, err := s.Lose(frames)
	s.lost = lost
	return errors.Join(err, writeReadable(s.concealed, data))
}

func (b bench) restore(ctx context.Context, s *subject) error {
	in, err := os.Open(s.concealed)
	if err != nil {
		return err
	}
	out, err := os.Create(s.restored)
	if err != nil {
		return errors.Join(err, in.Close())
	}
	err = b.tools.Restore(ctx, restore.Job{
		Video: restore.Video{File: in, Container: s.Container}, Lost: s.lost, Out: out,
		Sketch: io.NewSectionReader(bytes.NewReader(s.sketch), 0, int64(len(s.sketch))),
	})
	return errors.Join(err, in.Close(), out.Close())
}

func ffmpeg(ctx context.Context, args ...string) error {
	out, err := exec.CommandContext(ctx, "ffmpeg", append([]string{"-v", "error", "-nostdin", "-y"}, args...)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("ffmpeg: %w: %s", err, out)
	}
	return nil
}
