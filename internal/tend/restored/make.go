package restored

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/video/conceal"
	"github.com/apprfs/apprfs/internal/video/playback"
	"github.com/apprfs/apprfs/internal/video/restore"
)

var errOutgrown = errors.New("it has grown too large")

// roomCheck fails if there is no room for a copy of some size, of which so much has been written.
type roomCheck func(size, written int64) error

// discard ends a temporary file, unless it has been given another name.
func discard(f *os.File) {
	_ = errors.Join(os.Remove(f.Name()), f.Close()) // the next mount removes what is left
}

// restore writes a restored copy to a temporary file in the cache. room is asked before and as the file grows.
func (j *Job) restore(ctx context.Context, tools *restore.Tools, ino meta.Ino, of playback.Fingerprint, room roomCheck) (*os.File, error) {
	n, video, err := j.restorable(ino)
	if err != nil {
		return nil, err
	} else if err := os.MkdirAll(j.cache.dir, 0o700); err != nil {
		return nil, fmt.Errorf("restoring needs a state directory that can be written to: %w", err)
	} else if err := room(n.Size, 0); err != nil {
		return nil, err
	}
	run, err := j.prepare(ino)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	task := j.parts.Scheduler.Progress.Begin("restore", 0, n.Size)
	defer task.End()
	shown, era := int64(0), j.parts.Losses.Era()
	run.Progress = func(share float64) {
		done := int64(share * float64(n.Size))
		task.Advance(done - shown)
		shown = done
		if info, err := run.Out.Stat(); err == nil {
			if err := room(info.Size(), info.Size()); err != nil {
				stop(fmt.Errorf("%w: %w", errOutgrown, err))
			}
		}
		if now := j.parts.Losses.Era(); now != era {
			era = now
			if err := j.parts.Videos.CheckUnchanged(ino, of); err != nil {
				stop(err)
			}
		}
	}
	concealed := j.parts.FFmpeg.Open(ino)
	concealed.Read = j.parts.Videos.ReadConcealed
	var caveats restore.Caveats
	err = ffmpeg.WithVideo(concealed, n.Size, video, func(v restore.Video) (err error) {
		run.Video = v
		caveats, err = tools.Restore(ctx, run)
		return err
	})
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = fmt.Errorf("%w: %w", errOutgrown, errStateFull)
	}
	if err := cmp.Or(j.parts.Videos.CheckUnchanged(ino, of), context.Cause(ctx), err); err != nil {
		discard(run.Out)
		return nil, err
	}
	j.cache.noteCaveats(ino, caveats)
	return run.Out, nil
}

// prepare finds the sketch and the lost frames, and makes the temporary file.
func (j *Job) prepare(ino meta.Ino) (run restore.Job, err error) {
	if run.Sketch, err = j.parts.FFmpeg.Sketch(ino); err != nil {
		return run, err
	}
	err = j.parts.Videos.WalkDamage(ino, func(w *classify.Window, src conceal.Source) {
		run.Lost = append(run.Lost, restore.LostIn(w, src)...)
	})
	if err != nil {
		return run, err
	}
	run.Out, err = os.CreateTemp(j.cache.dir, "partial-")
	return run, err
}

// restorable says why a file cannot be restored, if it cannot.
func (j *Job) restorable(ino meta.Ino) (n *meta.Inode, video *meta.Video, err error) {
	err = j.parts.DB.View(func(tx *meta.Tx) error {
		n, err = tx.Existing(ino)
		if err == nil {
			video = tx.Video(n)
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	switch state, err := j.parts.Files.State(ino); {
	case err != nil:
		return nil, nil, err
	case video == nil && n.Flags&meta.NotVideo != 0:
		return nil, nil, errors.New("it is not a video; only a video's lost frames can be restored")
	case state == content.Lost:
		return nil, nil, errors.New("it has lost key data, such as key frames, sound or tables, which cannot be redrawn; " +
			"bring back a disk, or replace it from a backup")
	case state != content.Approximate || video == nil:
		return nil, nil, errors.New("it is exact, so there is nothing to restore")
	}
	return n, video, nil
}
