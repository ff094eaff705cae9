package sketch_test

import (
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/ffmpeg"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/tend/sketch"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestALostSketchOfAnExactVideoIsQueuedAgain(t *testing.T) {
	b := storetest.New(t)
	ino, _, _ := b.PutVideo("film", clips.Small(t, "mp4"))
	m := mover.New(b.Context(), b.MoverParts())
	piece := m.Append(meta.Class{Tier: meta.Key, Pinned: true}, storetest.Noise(1, 1000)) // with no parity
	m.Then(func(tx *meta.Tx) {
		tx.ExtendSketch(ino, meta.Extent{Len: piece.Len, Kind: meta.Plain, Data: piece})
		tx.SetSketchQueued(ino, false)
	})
	b.Must(m.Flush())
	runner := ffmpeg.New(b.DB, b.Files, 0)
	runner.SetHost(ffmpeg.Host{})
	job := sketch.New(sketch.Parts{Parts: b.MoverParts(), FFmpeg: runner, Log: b.Log})
	lost := sketch.NewLost(job, b.Losses)
	for disksLost, want := range []sketch.Report{{Videos: 1, Bytes: 1000}, {Waiting: 1}} {
		if disksLost > 0 {
			b.Lose(b.Extents(ino.Sketch())[0].DataIn.Record, disksLost)
		}
		b.Must(lost.Settle(b.Context()))
		if got, err := job.Report(); err != nil || got != want {
			t.Errorf("with %d disks lost: %+v (%v)", disksLost, got, err)
		}
	}
}
