// Package sketch is the job that keeps a sketch of each split video: a tiny copy, at full parity, that guides the
// redrawing of lost frames. It decides when one is made, how large it may be and how it is stored. The pictures are
// made by video/restore.
package sketch

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/video/restore"
)

var errInterrupted = errors.New("more urgent work is waiting")

// Parts are what the job works with.
type Parts struct {
	mover.Parts
	FFmpeg *ffmpeg.Runner
	Log    logrus.FieldLogger
	// Interrupt reports whether a more urgent job of the lane has work.
	Interrupt func() bool
	// Tidy follows a settle that has changed sketches, which leave small stripes.
	Tidy func(context.Context) error
	// Version changes whenever the metadata does.
	Version func() uint64
	// On makes sketches. Full gives each new one all of its 4%, whatever that adds with parity.
	On, Full bool
}

// Job sketches the videos of one pool.
type Job struct {
	parts Parts

	mu sync.Mutex
	// failed holds the videos on which ffmpeg has failed, and why. They are tried again by the next mount.
	failed map[meta.Ino]string

	// cursors are those of the last few videos, which may grow or have been interrupted. The lane's turn guards them.
	cursors map[meta.Ino]*restore.Cursor
	backlog backlog
}

const mostCursors = 256

// cursor returns that of a video, or a new one.
func (j *Job) cursor(ino meta.Ino) *restore.Cursor {
	if j.cursors[ino] == nil {
		if j.cursors == nil || len(j.cursors) >= mostCursors {
			j.cursors = map[meta.Ino]*restore.Cursor{}
		}
		j.cursors[ino] = &restore.Cursor{}
	}
	return j.cursors[ino]
}

// New returns the job.
func New(parts Parts) *Job { return &Job{parts: parts, failed: map[meta.Ino]string{}} }

// Step is part of schedule.Job.
func (j *Job) Step(ctx context.Context) (time.Duration, error) {
	err := j.sketchAll(ctx, true)
	if errors.Is(err, errInterrupted) {
		return 0, nil
	}
	return schedule.Never, ffmpeg.IfInstalled(err)
}

// Settle is part of schedule.Job.
func (j *Job) Settle(ctx context.Context) error {
	before := j.parts.Version()
	if err := ffmpeg.IfInstalled(j.sketchAll(ctx, false)); err != nil || j.parts.Version() == before {
		return err
	}
	return j.parts.Tidy(ctx)
}

// sketchAll works through the queue of videos whose sketches are due.
func (j *Job) sketchAll(ctx context.Context, idle bool) (err error) {
	const batch = 256
	if !j.parts.On || j.parts.FFmpeg.Host() == nil {
		return nil
	}
	m := mover.New(ctx, j.parts.Parts)
	defer func() {
		// What is finished is kept, even if the work is being stopped.
		if unsaved := m.Flush(); err == nil {
			err = unsaved
		}
	}()
	for from := meta.Ino(0); ; {
		queued, err := meta.Read(j.parts.DB, func(tx *meta.Tx) []meta.Ino { return tx.QueuedSketches(from, batch) })
		if err != nil || len(queued) == 0 {
			return err
		}
		for _, ino := range queued {
			from = ino + 1
			w := &work{Parts: &j.parts, job: j, ctx: ctx, mover: m, ino: ino, idle: idle}
			if err := w.run(); err != nil {
				return err
			} else if err := w.saveIfDue(); err != nil {
				return err
			}
		}
	}
}

func (j *Job) failure(ino meta.Ino) string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.failed[ino]
}

// setFailure records why a video has no sketch, or with "" that it may be tried.
func (j *Job) setFailure(ino meta.Ino, why string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if why == "" {
		delete(j.failed, ino)
	} else {
		j.failed[ino] = why
	}
}

// Describe says why a video's sketch is waiting.
func (j *Job) Describe(ino meta.Ino, info *fileinfo.Info) {
	s := info.Sketch
	if s == nil || s.State != fileinfo.Waiting {
		return
	}
	switch failure := j.failure(ino); {
	case failure != "":
		s.State, s.Reason = fileinfo.Failed, failure
	case !j.parts.On:
		s.State, s.Reason = fileinfo.Omitted, "the pool is mounted with --sketch off"
	case info.State == content.Approximate || info.State == content.Lost:
		s.State, s.Reason = fileinfo.Omitted, "the video was damaged before its sketch was finished"
	default:
		s.Reason = j.parts.FFmpeg.Missing()
	}
	if s.State == fileinfo.Omitted && s.Bytes > 0 {
		s.Reason = "it may be incomplete: " + s.Reason
	}
}

// Report counts sketches. Their bytes are part of the key tier's.
type Report struct {
	On      bool  `json:"on"`
	Videos  int64 `json:"videos"`
	Bytes   int64 `json:"bytes"`
	Waiting int64 `json:"waiting"`
	Failed  int64 `json:"failed"`
	// WaitingBytes is the video that is left to sketch. SecondsLeft is an estimate, or 0 before there is one.
	WaitingBytes int64 `json:"waiting_bytes"`
	SecondsLeft  int64 `json:"seconds_left"`
}

// Report touches no disk.
func (j *Job) Report() (Report, error) {
	return meta.Read(j.parts.DB, func(tx *meta.Tx) Report {
		totals := tx.SketchTotals()
		report := Report{On: j.parts.On, Videos: totals.Videos, Bytes: totals.Bytes}
		j.mu.Lock()
		defer j.mu.Unlock()
		for ino := range j.failed {
			if tx.SketchQueued(ino) {
				report.Failed++
			}
		}
		report.Waiting = totals.Queued - report.Failed
		if report.On && report.Waiting > 0 {
			report.WaitingBytes, report.SecondsLeft = j.backlog.left(tx, j.failed)
		}
		return report
	})
}
