package stripe

import (
	"fmt"
	"testing"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
)

func TestShardsAndTheirSparesAreSpreadOverDomains(t *testing.T) {
	b := newBench(t, copies, Payload)
	for i, d := range b.all {
		d.SetDomain(fmt.Sprint("shelf", i/2))
	}
	for id := range ID(16) {
		rec, err := b.Write(2+id, copies, flat(b.data), Claim{Depth: Workspace})
		b.must(err)
		b.rec = rec
		used := map[string]bool{}
		for shard := range rec.Disks {
			used[b.disk(shard).Domain()] = true
		}
		if len(used) != 4 {
			t.Fatalf("four copies are in the domains %v", used)
		}
		lost := b.disk(1).Domain()
		if margin := b.Health(rec).Without(func(d *disks.Disk) bool { return d.Domain() == lost }).Margin(); margin != 2 {
			t.Errorf("without a domain, %d more disks may fail", margin)
		}
		b.without(coder.Set(0).With(1))
		if spare := b.Spares(rec, Workspace)[0]; spare.Domain() != lost {
			t.Errorf("a shard from %s would go to %s, which has one", lost, spare.Domain())
		}
		b.without(0)
	}
}
