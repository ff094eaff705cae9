package stripe

import (
	"testing"

	"github.com/apprfs/apprfs/disks"
)

// A member of two sets may be rebuilt elsewhere with the newer one, while the older one is repaired from its old record.
func TestRebuildingASetKeepsTheFlawsOfAMemberThatHasMoved(t *testing.T) {
	b := newBench(t, plain, 2*Payload)
	var columns []Column
	for i, d := range b.all[:2] {
		from := Span{In: b.rec, Off: int64(i) * Payload, Len: Payload}
		columns = append(columns, Column{Shard: HomeShard(ID(2+i), Salt(2+i), Payload, d.ID), From: []Span{from}})
	}
	set, err := b.Sets().Write(4, columns, 1, SetClaim{Depth: Workspace})
	b.must(err)
	moved := HomeShard(2, 2, Payload, b.addDisk().ID)
	b.NoteShort(moved, 0, 0)

	_, err = b.Rebuild(set, "", []*disks.Disk{nil, nil, b.all[set.Disks[2]]})
	b.must(err)
	if len(b.Flaws(moved)) == 0 {
		t.Error("the member's damage has been forgotten")
	}
}
