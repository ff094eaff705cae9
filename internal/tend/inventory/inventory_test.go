package inventory_test

import (
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/inventory"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestAMissingShardIsFoundWithoutReadingAny(t *testing.T) {
	b := storetest.New(t)
	b.Put("whole", storetest.Noise(1, 1000))
	_, lacking := b.Put("lacking", storetest.Noise(2, 1000))
	b.Rack.Delete(b.Disks[lacking.Disks[2]].Path, lacking.Shard(2).Path())
	b.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Op != fakedisk.List {
			t.Errorf("the search made a call of %+v", call)
		}
		return nil
	})
	defer b.Rack.SetHook(nil)
	v := inventory.New(b.Context(), inventory.Parts{DB: b.DB, Store: b.Store, Members: b, Log: b.Log})
	b.Must(v.Finish(b.Context()))
	if flawed := b.Store.Flawed(); !slices.Equal(flawed, []stripe.ID{lacking.ID}) || v.HasWork() || v.Unchecked() > 0 {
		t.Errorf("flawed: %v; disks to go: %d", flawed, v.Unchecked())
	}
}
