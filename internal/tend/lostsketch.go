package tend

import (
	"context"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// dropLostSketches frees the sketches that are lost while their videos are exact, and queues them to be made again.
// No file is the worse for such a loss, so nothing else would ever clear it. The caller has the turn.
func (t *Tender) dropLostSketches(ctx context.Context) error {
	p := t.pool
	next := p.LossEra() + 1
	if p.ReadOnly != "" || t.video.sketchEra == next {
		return nil
	}
	err := t.eachStripe(ctx, 0, func(s meta.Stripe) error {
		if s.Class.Tier != meta.Key || p.Store.Health(s.Record).Margin() >= 0 {
			return nil
		}
		videos, err := view(p, func(tx *meta.Tx) (videos []meta.Ino) {
			for u := range tx.Users(s.ID) {
				if u.Ino.IsSketch() {
					videos = append(videos, u.Ino.Sketched())
				}
			}
			return videos
		})
		for _, ino := range videos {
			if err == nil {
				err = t.dropIfLost(ino)
			}
		}
		return err
	})
	if err == nil {
		t.video.sketchEra = next
	}
	return err
}

func (t *Tender) dropIfLost(ino meta.Ino) error {
	p := t.pool
	// A file that has been deleted since has no state, and no sketch either.
	video, errVideo := p.State(ino)
	sketch, errSketch := p.State(ino.Sketch())
	if errVideo != nil || errSketch != nil || sketch != pool.Lost || video.Worse(pool.Degraded) != pool.Degraded {
		return nil //nolint:nilerr // as above
	}
	p.Log.WithField("file", p.PathOf(ino)).Warn("a video's sketch is lost, and is due to be made again")
	return p.Update(func(tx *meta.Tx) error {
		if tx.SketchSize(ino) > 0 {
			tx.EmptySketch(ino)
			tx.SetSketchDue(ino, true)
		}
		return nil
	})
}
