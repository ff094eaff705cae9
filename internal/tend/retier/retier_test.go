package retier_test

import (
	"context"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/retier"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

// nothing has no streams, and nothing to compact.
type nothing struct{}

func (nothing) Scanning(meta.Ino) bool               { return false }
func (nothing) RecordProgress(meta.Ino) error        { return nil }
func (nothing) End(meta.Ino) bool                    { return false }
func (nothing) EndAll()                              {}
func (nothing) Conclude(*meta.Tx, *meta.Inode)       {}
func (nothing) Sparse(context.Context) (bool, error) { return false, nil }
func (nothing) All(context.Context) (bool, error)    { return false, nil }

func TestAColdVideoIsSplitOnceItIsQuiet(t *testing.T) {
	const quiet = 50 * time.Second
	b, video := storetest.New(t), clips.Small(t, "mp4")
	job := retier.New(retier.Parts{
		Parts: b.MoverParts(), Queue: tiering.NewQueue(b.Rules), Watches: content.NewWatches(storetest.NoMemory{}),
		Losses: b.Losses, Joiner: b.Joiner, Streams: nothing{}, Compactor: nothing{}, Log: b.Log,
		HotRoom: storetest.Room{Bed: b}.HotRoom, CoolIfFull: func() error { return nil }, Quiet: quiet,
	})
	old, _ := b.Put("old", video)
	recent, _ := b.Put("recent", video)
	b.Update(func(tx *meta.Tx) {
		tx.Enqueue(old, 0, int64(len(video)), time.Now().Add(-quiet))
		tx.Enqueue(recent, 0, int64(len(video)), time.Now())
	})
	isSplit := func(ino meta.Ino) bool {
		b.WantExact(ino, video)
		return b.Extents(ino)[0].Kind == meta.Split
	}
	wait, err := job.Step(b.Context())
	if err != nil || wait > quiet || !isSplit(old) || isSplit(recent) {
		t.Errorf("a step did not split just the quiet file, or waits %v (%v)", wait, err)
	}
	b.Must(job.Settle(b.Context()))
	b.Update(func(tx *meta.Tx) {
		if queued := tx.Jobs(0, 10); len(queued) > 0 {
			t.Errorf("still queued: %v", queued)
		}
	})
	if !isSplit(recent) {
		t.Error("a settle did not split the other")
	}
}
