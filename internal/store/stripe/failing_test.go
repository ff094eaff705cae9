package stripe

import (
	"slices"
	"testing"

	"github.com/apprfs/apprfs/disks"
)

// markFailing marks the first so many disks.
func (b *bench) markFailing(count int) map[disks.ID]bool {
	roster := *b.roster.Load()
	roster.Failing = map[disks.ID]bool{}
	for _, d := range b.all[:count] {
		roster.Failing[d.ID] = true
	}
	b.SetRoster(roster)
	return roster.Failing
}

func TestFailingDrivesAreUsedOnlyWhenParityNeedsThem(t *testing.T) {
	b := newBench(t, copies, Payload)
	for count := 1; count <= len(b.all); count++ {
		failing := b.markFailing(count)
		isFailing := func(id disks.ID) bool { return failing[id] }
		for turn := range ID(len(b.all)) {
			rec, err := b.Write(ID(100*count)+turn, copies, flat(b.data), Accepted)
			b.must(err)
			if rec.Code.Tolerance() != copies.Tolerance() {
				t.Fatalf("with %d drives failing, a stripe is %v", count, rec.Code)
			}
			if enough := len(b.all)-count > copies.Tolerance(); enough && slices.ContainsFunc(rec.Disks, isFailing) {
				t.Fatalf("with %v failing, a stripe went to %v", failing, rec.Disks)
			}
		}
		var forRepair []bool
		for _, d := range b.Spares(Record{Length: Payload, Code: b.rec.Code}, Workspace) {
			forRepair = append(forRepair, failing[d.ID])
		}
		if sound := len(b.all) - count; len(forRepair) != len(b.all) || slices.Index(forRepair, true) != sound {
			t.Errorf("with %d drives failing, repair would take failing ones in this order: %v", count, forRepair)
		}
		if spares := b.Spares(Record{Length: Payload, Code: b.rec.Code}, Surplus); len(spares) != len(b.all)-count {
			t.Errorf("with %d drives failing, spare parity may go to %d", count, len(spares))
		}
	}
}
