package restored

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/video/playback"
)

// WithCopy runs fn on a restored copy of a video, which is made now unless the cache has it.
func (j *Job) WithCopy(ctx context.Context, ino meta.Ino, fn func(*io.SectionReader) error) error {
	return j.withCopy(ctx, ino, func(copied *io.SectionReader, _ playback.Fingerprint) error { return fn(copied) })
}

// Adopt makes a video's restored copy the file, for good, and returns the new file.
func (j *Job) Adopt(ctx context.Context, ino meta.Ino) (adopted meta.Ino, err error) {
	if j.parts.ReadOnly != "" {
		return 0, fmt.Errorf("the pool is read-only: %s", j.parts.ReadOnly)
	}
	err = j.withCopy(ctx, ino, func(copied *io.SectionReader, of playback.Fingerprint) (err error) {
		adopted, err = j.parts.Adopt(ctx, ino, of, copied)
		return err
	})
	if adopted != 0 {
		j.parts.FFmpeg.Host().Changed(adopted)
		j.parts.Log.WithField("file", j.parts.DB.PathOf(adopted)).Warn("a restored copy has been adopted in place of a damaged video")
	} else if errors.Is(err, stripe.ErrFull) {
		err = errors.New("the pool has no room for the restored copy beside the damaged file; delete files or add a disk")
	}
	return adopted, err
}

func (j *Job) withCopy(ctx context.Context, ino meta.Ino, fn func(*io.SectionReader, playback.Fingerprint) error) error {
	ctx, done := j.parts.Scheduler.Hurry(ctx)
	defer done()
	j.parts.CheckDisks()
	if _, _, err := j.restorable(ino); err != nil {
		return err
	} else if j.parts.FFmpeg.Host() == nil {
		return ffmpeg.ErrNotMounted
	}
	of, err := j.parts.Videos.Fingerprint(ino)
	if err != nil {
		return err
	}
	j.Opened(ino)
	f := j.openCached(ino)
	if f == nil {
		err := j.parts.Lane.Do(ctx, func(ctx context.Context) (err error) {
			f, err = j.restoreNow(ctx, ino, of)
			return err
		})
		if err != nil {
			return err
		}
	}
	defer f.Close() //nolint:errcheck // it is only read from here on
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return fn(io.NewSectionReader(f, 0, info.Size()), of)
}

// openCached returns nil if the cache has no copy that can be opened.
func (j *Job) openCached(ino meta.Ino) *os.File {
	found, _ := j.Find(ino)
	f, _ := j.Open(found)
	return f
}

// restoreNow makes a copy even if the cache has no room to keep it.
func (j *Job) restoreNow(ctx context.Context, ino meta.Ino, of playback.Fingerprint) (*os.File, error) {
	if f := j.openCached(ino); f != nil {
		return f, nil // the background has finished it meanwhile
	}
	tools, err := j.parts.FFmpeg.Tools(ctx, false)
	if err != nil {
		return nil, err
	}
	f, err := j.restore(ctx, tools, ino, of, func(size, written int64) error {
		if j.cache.free() < size-written {
			return errStateFull
		}
		return nil
	})
	if err != nil {
		return nil, err
	} else if j.cache.keep(ino, of, f) == nil {
		j.noteOutcome(ino, of, nil)
	} else {
		_ = os.Remove(f.Name()) // the next mount removes what is left
	}
	return f, nil
}
