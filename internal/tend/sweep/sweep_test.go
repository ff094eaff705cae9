package sweep_test

import (
	"testing"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/sweep"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestOnlyShardsThatNothingNamesAreDeleted(t *testing.T) {
	b, data := storetest.New(t), storetest.Noise(1, 1000)
	_, named := b.Put("file", data)
	var strays []stripe.Record
	for _, id := range []stripe.ID{named.ID, b.DB.NewStripeID()} { // another coding, and an unknown stripe
		rec, err := b.Store.Write(id, b.Rules.Protection(storetest.Cold), buffer.Runs{{Data: data}}, stripe.Accepted)
		b.Must(err)
		strays = append(strays, rec)
	}
	adopted, err := sweep.Sweeper{DB: b.DB, Store: b.Store, Losses: b.Losses, Room: b.Scheduler.Room, Members: b}.Sweep(b.Context())
	b.Must(err)
	for i := range named.Disks {
		if adopted || !b.HasShard(named, i) || b.HasShard(strays[0], i) || b.HasShard(strays[1], i) {
			t.Errorf("shard %d was judged wrongly", i)
		}
	}
}
