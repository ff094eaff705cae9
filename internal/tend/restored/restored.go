// Package restored is the job that makes a restored copy of each approximate video, and keeps those in a cache in the
// state directory. It changes the pool only when the owner adopts a copy. The frames are redrawn by video/restore.
package restored

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/video/conceal"
	"github.com/apprfs/apprfs/internal/video/playback"
	"github.com/apprfs/apprfs/internal/video/restore"
	"github.com/apprfs/apprfs/internal/wake"
)

// Videos reads the damaged videos of a pool.
type Videos interface {
	IsApproximate(meta.Ino) bool
	Fingerprint(meta.Ino) (playback.Fingerprint, error)
	CheckUnchanged(meta.Ino, playback.Fingerprint) error
	WalkDamage(meta.Ino, func(*classify.Window, conceal.Source)) error
	ReadConcealed(meta.Ino, []byte, int64) (int, error)
}

// Parts are what the job works with.
type Parts struct {
	DB        *meta.DB
	Files     *content.Reader
	Losses    *content.Losses
	Videos    Videos
	FFmpeg    *ffmpeg.Runner
	Scheduler *schedule.Scheduler
	Lane      *schedule.Lane
	Log       logrus.FieldLogger
	// Version changes whenever the metadata does.
	Version func() uint64
	// Damaged passes on each file that is approximate or lost.
	Damaged func(context.Context, func(meta.Ino, content.State) error) error
	// CheckDisks notices those that have vanished.
	CheckDisks func()
	// Adopt gives a video's names to a new file.
	Adopt func(context.Context, meta.Ino, playback.Fingerprint, io.Reader) (meta.Ino, error)
	// ReadOnly says why the pool may not be changed, if it may not.
	ReadOnly string
	StateDir string
	// CacheLimit bounds the copies. With 0 none is made in the background.
	CacheLimit int64
	// InPlace serves a copy at the video's own path.
	InPlace bool
}

// Job restores the videos of one pool.
type Job struct {
	parts Parts
	cache cache
	// listed is when the cache's list of damaged videos was made, or nil. The lane's turn guards it.
	listed *moment
}

type moment struct {
	era     content.Era
	version uint64
}

// New returns the job, with the copies that the last mount left.
func New(parts Parts) *Job {
	j := &Job{parts: parts}
	j.cache.load(parts.StateDir, parts.CacheLimit)
	return j
}

// InPlace reports whether copies are served at their videos' own paths.
func (j *Job) InPlace() bool { return j.parts.InPlace }

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	return schedule.Never, ffmpeg.IfInstalled(j.fillCache(ctx, true))
}

// Settle is part of schedule.Job.
func (j *Job) Settle(ctx context.Context) error { return ffmpeg.IfInstalled(j.fillCache(ctx, false)) }

// HasWork reports whether there may be a video to restore. The caller has the lane's turn.
func (j *Job) HasWork() bool {
	return j.cache.limit > 0 && (j.listed == nil || j.listed.era != j.parts.Losses.Era() || j.cache.next() != 0)
}

func (j *Job) fillCache(ctx context.Context, idle bool) error {
	if j.cache.limit == 0 || j.parts.FFmpeg.Host() == nil {
		return nil
	}
	for {
		if err := j.listDamaged(ctx); err != nil {
			return err
		}
		ino := j.cache.next()
		if ino == 0 {
			return nil
		}
		tools, err := j.parts.FFmpeg.Tools(ctx, idle)
		if err != nil {
			return err
		}
		of, err := j.restoreToCache(ctx, tools, ino)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		j.noteOutcome(ino, of, err)
	}
}

// listDamaged finds the approximate videos if they may have changed, and forgets what no longer holds of others.
func (j *Job) listDamaged(ctx context.Context) error {
	c := &j.cache
	now := moment{j.parts.Losses.Era(), j.parts.Version()}
	if j.listed != nil && j.listed.era == now.era && (j.listed.version == now.version || len(c.damaged) == 0) {
		return nil
	}
	began, damaged := time.Now(), map[meta.Ino]bool{}
	err := j.parts.Damaged(ctx, func(ino meta.Ino, state content.State) error {
		if state == content.Approximate && !ino.IsSketch() {
			damaged[ino] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	if !j.parts.Scheduler.Hurried() { // a damaged pool that is being written to is not listed without end
		wake.Sleep(ctx, min(10*time.Since(began), time.Minute), nil)
	}
	c.mu.Lock()
	before, outdated, failed := c.damaged, maps.Clone(c.copies), maps.Clone(c.failed)
	c.mu.Unlock()
	maps.DeleteFunc(outdated, func(ino meta.Ino, _ *cachedCopy) bool {
		_, current := j.Find(ino)
		return current
	})
	maps.DeleteFunc(failed, func(ino meta.Ino, f failedCopy) bool {
		return !before[ino] || j.parts.Videos.CheckUnchanged(ino, f.of) != nil
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	for ino := range outdated {
		c.remove(ino)
	}
	c.damaged, c.failed = damaged, failed
	j.listed = &now
	return nil
}

func (j *Job) restoreToCache(ctx context.Context, tools *restore.Tools, ino meta.Ino) (playback.Fingerprint, error) {
	defer j.parts.Lane.Protect(time.Minute)()
	of, err := j.parts.Videos.Fingerprint(ino)
	if err != nil {
		return of, err
	}
	f, err := j.restore(ctx, tools, ino, of, func(size, written int64) error { return j.cache.makeRoom(ino, size, written) })
	if err != nil {
		return of, err
	}
	defer discard(f)
	if err := j.cache.keep(ino, of, f); err != nil {
		return of, fmt.Errorf("%w: %w", errOutgrown, err)
	}
	return of, nil
}

func (j *Job) noteOutcome(ino meta.Ino, of playback.Fingerprint, err error) {
	log := j.parts.Log.WithField("file", j.parts.DB.PathOf(ino))
	if err == nil {
		log.Info("restored a video's lost frames")
		j.parts.FFmpeg.Host().Changed(ino)
		return
	}
	noRoom := errors.Is(err, errCacheFull) || errors.Is(err, errStateFull)
	if !errors.Is(err, errCacheFull) {
		log.WithError(err).Warn("a video could not be restored")
	}
	c := &j.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	// One that has outgrown the room that it began with would only do so again.
	c.failed[ino] = failedCopy{of, fileinfo.Brief(err), c.lastOpened(ino), noRoom && !errors.Is(err, errOutgrown)}
}

// Describe says how far an approximate video's copy has got.
func (j *Job) Describe(ino meta.Ino, info *fileinfo.Info) {
	if info.State != content.Approximate {
		return
	}
	if _, ok := j.Find(ino); ok {
		info.RestoredCopy = &fileinfo.CopyInfo{State: fileinfo.Ready, Caveats: j.Caveats(ino)}
	} else if why := j.cache.failure(ino); why != "" {
		info.RestoredCopy = &fileinfo.CopyInfo{State: fileinfo.Failed, Reason: why}
	} else if j.cache.limit == 0 {
		info.RestoredCopy = &fileinfo.CopyInfo{State: fileinfo.Omitted, Reason: "the pool is mounted with --restore-cache 0"}
	} else {
		info.RestoredCopy = &fileinfo.CopyInfo{State: fileinfo.Waiting, Reason: j.parts.FFmpeg.Missing()}
	}
}

// Report counts the copies in the cache.
type Report struct {
	Videos     int64 `json:"videos"`
	Bytes      int64 `json:"bytes"`
	LimitBytes int64 `json:"limit_bytes"`
	Waiting    int64 `json:"waiting"`
	Failed     int64 `json:"failed"`
}

// Report touches no disk.
func (j *Job) Report() Report { return j.cache.report() }
