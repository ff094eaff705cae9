package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/apprfs/apprfs/internal/video/restore/remux"
)

// Job is a damaged video to restore.
type Job struct {
	// Video is the concealed file, with stand-ins for its lost frames.
	Video Video
	// Lost is what LostIn gives for each window that has lost bytes, in any order.
	Lost []Lost
	// Sketch may be nil. Segments that are missing, corrupt or of another video are done without.
	Sketch *io.SectionReader
	// Out is an empty regular file, open for writing.
	Out *os.File
	// Progress may be nil. It is given an estimate that rises from 0 to 1, by one goroutine at a time.
	Progress func(done float64)
}

// Restore writes to j.Out a copy of the video with its lost frames redrawn. The new frames go into the original
// container, whose other bytes stay as they are. If it fails, it leaves j.Out empty. It does not sync j.Out.
func (t *Tools) Restore(ctx context.Context, j Job) (Caveats, error) {
	if len(j.Lost) == 0 {
		return 0, ErrExact
	}
	if info, err := j.Out.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > 0 {
		return 0, cmp.Or(err, errors.New("the restored video needs an empty regular file to go in"))
	}
	found, err := j.Video.survey(ctx)
	if err != nil {
		return 0, err
	}
	var caveats Caveats
	if j.Video.Container == "mpegps" {
		caveats = Repacked
	}
	progress := meter{report: j.Progress, size: j.Video.Content.Size()}
	var tracks []remux.Track
	lost := lossesByTrack(j.Lost)
	for _, number := range slices.Sorted(maps.Keys(lost)) {
		track, err := j.Video.findTrack(ctx, number)
		if err != nil {
			return 0, err
		}
		s := &splicer{tools: t, video: j.Video, track: number, caveats: &caveats, reached: progress.reach}
		s.reader.losses = lost[number]
		s.guide = &guide{tools: t, sketch: j.Sketch, videoSize: progress.size, owns: func(stream int) bool { return found.owner(stream) == number }}
		tracks = append(tracks, remux.Track{ID: track.ID, Edits: s.edits(ctx)})
	}
	if err = remux.Write(j.Out, j.Video.Content, j.Video.Container, tracks); errors.Is(err, remux.ErrLayout) {
		err = fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	if err != nil {
		return 0, errors.Join(err, j.Out.Truncate(0))
	}
	if j.Progress != nil {
		j.Progress(1)
	}
	return caveats, nil
}

// meter reports how far into the video the work has got.
type meter struct {
	report     func(float64)
	size, done int64
}

func (m *meter) reach(off int64) {
	m.done = max(m.done, off)
	if m.report != nil {
		m.report(min(float64(m.done)/float64(m.size), 0.99))
	}
}
