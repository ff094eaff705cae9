package sketch

import (
	"context"
	"time"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// Lost is the job that frees the sketches that are lost while their videos are exact, and queues them to be made
// again. No file is the worse for such a loss, so nothing else would ever clear it.
type Lost struct {
	parts  *Parts
	losses *content.Losses
	// unsearched is the first era in which lost sketches have not been looked for.
	unsearched content.Era
}

// NewLost returns it.
func NewLost(sketches *Job, losses *content.Losses) *Lost {
	return &Lost{parts: &sketches.parts, losses: losses}
}

// Step is part of schedule.Job.
func (l *Lost) Step(ctx context.Context) (time.Duration, error) { return schedule.Never, l.Settle(ctx) }

// Settle is part of schedule.Job.
func (l *Lost) Settle(ctx context.Context) error {
	era := l.losses.Era()
	if era < l.unsearched || l.parts.FFmpeg.Host() == nil {
		return nil
	}
	err := l.parts.DB.EachStripe(ctx, 0, l.searchStripe)
	if err == nil {
		l.unsearched = era + 1
	}
	return err
}

func (l *Lost) searchStripe(s meta.Stripe) error {
	if s.Class.Tier != meta.Key || l.parts.Store.Health(s.Record).Margin() >= 0 {
		return nil
	}
	videos, err := meta.Read(l.parts.DB, func(tx *meta.Tx) (videos []meta.Ino) {
		for u := range tx.Users(s.ID) {
			if u.Ino.IsSketch() {
				videos = append(videos, u.Ino.Sketched())
			}
		}
		return videos
	})
	if err != nil {
		return err
	}
	for _, ino := range videos {
		if err := l.dropIfLost(ino); err != nil {
			return err
		}
	}
	return nil
}

func (l *Lost) dropIfLost(ino meta.Ino) error {
	// A file that has been deleted since has no state, and no sketch either.
	video, errVideo := l.parts.Files.State(ino)
	sketch, errSketch := l.parts.Files.State(ino.Sketch())
	if errVideo != nil || errSketch != nil || sketch != content.Lost || video.Damaged() {
		return nil //nolint:nilerr // as above
	}
	l.parts.Log.WithField("file", l.parts.DB.PathOf(ino)).Warn("a video's sketch is lost, and is due to be made again")
	return l.parts.Scheduler.Room.Update(func(tx *meta.Tx) error {
		if tx.SketchSize(ino) > 0 {
			tx.EmptySketch(ino)
			tx.SetSketchQueued(ino, true)
		}
		return nil
	})
}
