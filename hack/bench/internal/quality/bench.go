package quality

import (
	"bytes"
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
	floor int64   // the most that the floor gives a sketch
	tools *restore.Tools
	dir   string
}

// subject is a clip, with the files made from it.
type subject struct {
	*damage.Clip
	original, concealed, restored string
	allowance                     restore.Allowance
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
	s := &subject{Clip: clip, allowance: clip.Allowance(), original: name("original"), concealed: name("concealed"), restored: name("restored")}
	if b.share > 0 {
		s.allowance.Share = b.share
	}
	s.allowance.Floor = min(s.allowance.Floor, b.floor)
	return s, os.WriteFile(s.original, data, 0o600)
}

// withVideo runs fn on a file that holds the clip, or a damaged copy of it.
func (s *subject) withVideo(path string, fn func(restore.Video) error) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err == nil {
		err = fn(restore.Video{Content: io.NewSectionReader(f, 0, info.Size()), Container: s.Container, Frames: s.Frames})
	}
	return errors.Join(err, f.Close())
}

func (b bench) sketch(ctx context.Context, s *subject) error {
	if s.allowance.Share == 0 {
		return nil
	}
	err := s.withVideo(s.original, func(v restore.Video) error {
		return b.tools.Sketch(ctx, restore.SketchJob{Video: v, Allowance: s.allowance, Emit: func(segment []byte) error {
			s.sketch = append(s.sketch, segment...)
			return nil
		}})
	})
	if errors.Is(err, restore.ErrNoSketch) {
		return nil
	}
	return err
}

func (s *subject) lose(frames []damage.Frame) error {
	data, lost, err := s.Lose(frames)
	s.lost = lost
	return errors.Join(err, os.WriteFile(s.concealed, data, 0o600))
}

func (b bench) restore(ctx context.Context, s *subject) error {
	out, err := os.Create(s.restored)
	if err != nil {
		return err
	}
	err = s.withVideo(s.concealed, func(v restore.Video) error {
		sketch := io.NewSectionReader(bytes.NewReader(s.sketch), 0, int64(len(s.sketch)))
		_, err := b.tools.Restore(ctx, restore.Job{Video: v, Lost: s.lost, Out: out, Sketch: sketch})
		return err
	})
	return errors.Join(err, out.Close())
}

func ffmpeg(ctx context.Context, args ...string) error {
	out, err := exec.CommandContext(ctx, "ffmpeg", append([]string{"-v", "error", "-nostdin", "-y"}, args...)...).CombinedOutput()
	if err != nil {
		return fmt.Errorf("ffmpeg: %w: %s", err, out)
	}
	return nil
}
