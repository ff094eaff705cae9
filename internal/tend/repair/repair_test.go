package repair_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/tend/repair"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

// roster is the bed's disks, of which any that is missing went just now. Nothing is drained.
type roster struct {
	repair.Members
	bed *storetest.Bed
}

func (r roster) All() []members.Status {
	all := r.bed.All()
	for i := range all {
		all[i].Since = time.Now()
	}
	return all
}

func (roster) Rebuilt() error                                 { return nil }
func (roster) AwaitStuck(context.Context, []*disks.Disk) bool { return false }

type searched struct{}

func (searched) HasWork() bool                { return false }
func (searched) Finish(context.Context) error { return nil }

func TestAMissingDiskIsWaitedForUnlessThePoolIsSettled(t *testing.T) {
	b, data := storetest.New(t), storetest.Noise(1, 500_000)
	ino, rec := b.Put("file", data)
	job := repair.New(repair.Parts{
		Parts: b.MoverParts(), Members: roster{bed: b}, Inventory: searched{}, Losses: b.Losses, Log: b.Log,
		Unswept: &atomic.Bool{}, Delay: time.Hour,
	})
	b.Lose(rec, 1)
	_, err := job.Step(b.Context())
	if now := b.Extents(ino)[0].DataIn; err != nil || !now.Equal(rec) {
		t.Fatalf("within the delay, the stripe became %+v (%v)", now, err)
	}
	b.Must(job.Settle(b.Context()))
	state, err := b.Files.State(ino)
	if now := b.Extents(ino)[0].DataIn; err != nil || state != content.Exact || slices.Contains(now.Disks, rec.Disks[0]) {
		t.Errorf("after a settle the file is %s, in %+v (%v)", state, now, err)
	}
	b.WantExact(ino, data)
}
