package scrub_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/scrub"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestWhatDependsMostOnAFailingDriveIsScrubbedFirst(t *testing.T) {
	b, repairer := storetest.New(t), &willing{}
	// Every stripe has a rotten shard, so that the repairs tell the order of the scrub.
	put := func(class meta.Class, on []*disks.Disk) stripe.ID {
		roster := stripe.Roster{All: map[disks.ID]*disks.Disk{}, Slots: on}
		for _, d := range b.Disks {
			roster.All[d.ID] = d
		}
		b.Store.SetRoster(roster)
		return putRotten(b, class)
	}
	strong, weak := put(storetest.Cold, b.Disks), put(storetest.Delta, b.Disks)
	put(storetest.Delta, b.Disks[1:])

	var failing map[disks.ID]bool
	job := scrub.NewUrgent(scrub.New(scrub.Parts{
		DB: b.DB, Store: b.Store, Losses: b.Losses, Scheduler: b.Scheduler, Repair: repairer, Log: b.Log,
	}), func() map[disks.ID]bool { return failing })
	wantAfterStep := func(want ...stripe.ID) {
		t.Helper()
		if _, err := job.Step(b.Context()); err != nil || !slices.Equal(repairer.asked, want) {
			t.Fatalf("the stripes %v were scrubbed, not %v (%v)", repairer.asked, want, err)
		}
	}
	wantAfterStep()
	failing = map[disks.ID]bool{b.Disks[0].ID: true}
	wantAfterStep(weak, strong)
	wantAfterStep(weak, strong)
	if work := b.Scheduler.Progress.Work(); len(work) > 0 {
		t.Errorf("still under way: %v", work)
	}
}

func putRotten(b *storetest.Bed, class meta.Class) stripe.ID {
	rec, err := b.Store.Write(b.DB.NewStripeID(), b.Rules.Protection(class), buffer.Runs{{Data: storetest.Noise(1, 400_000)}}, stripe.Accepted)
	b.Must(err)
	b.Change(b.File(fmt.Sprint(rec.ID)), func(tx *meta.Tx, n *meta.Inode) {
		n.Size = rec.Length
		tx.AddStripe(rec, class)
		tx.Map(n, meta.Extent{Len: n.Size, Kind: meta.Plain, Data: meta.Piece{Stripe: rec.ID, Len: n.Size}})
	})
	b.Rack.Flip(b.Disks[rec.Disks[1]].Path, rec.Shard(1).Path(), 5000)
	return rec.ID
}
