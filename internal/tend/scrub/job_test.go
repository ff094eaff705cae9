package scrub_test

import (
	"context"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/scrub"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

// willing claims to repair whatever it is asked to.
type willing struct {
	scrub.Repairer
	asked []stripe.ID
}

func (*willing) DiskSummary() string                                     { return "" }
func (*willing) OutlastHangs(_ context.Context, step func() error) error { return step() }

func (w *willing) RepairStripe(id stripe.ID) (int, error) {
	w.asked = append(w.asked, id)
	return 1, nil
}

func TestRotIsFoundAndHandedToRepair(t *testing.T) {
	b, repairer := storetest.New(t), &willing{}
	b.Put("sound", storetest.Noise(1, 300_000))
	_, rotten := b.Put("rotten", storetest.Noise(2, 300_000))
	b.Rack.Flip(b.Disks[rotten.Disks[5]].Path, rotten.Shard(5).Path(), 70_000)
	report, err := scrub.New(scrub.Parts{
		DB: b.DB, Store: b.Store, Losses: b.Losses, Scheduler: b.Scheduler, Repair: repairer, Log: b.Log,
		ScrubLabels: func() int { return 0 }, FindMissing: func(context.Context) error { return nil },
	}).All(b.Context())
	want := scrub.Report{Stripes: 2, Bytes: 2 * rotten.Stored(), Damaged: 1, Mended: 1}
	if err != nil || report != want || !slices.Equal(repairer.asked, []stripe.ID{rotten.ID}) {
		t.Errorf("the report is %+v, and repair was asked for %v (%v)", report, repairer.asked, err)
	}
}
