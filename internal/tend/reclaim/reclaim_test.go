package reclaim_test

import (
	"context"
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/reclaim"
	"github.com/apprfs/apprfs/internal/tend/schedule"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestMakingRoomIsWorthRepeatingOnlyWhileItFreesSome(t *testing.T) {
	b := storetest.New(t)
	ino, _ := b.Put("file", storetest.Noise(1, 3<<20))
	empty := func(context.Context) (bool, error) {
		b.Change(ino, func(tx *meta.Tx, n *meta.Inode) { tx.Unmap(n, 0) })
		return true, nil
	}
	r := reclaim.New(reclaim.Parts{
		DB: b.DB, Scheduler: b.Scheduler, Lane: b.Scheduler.NewLane(schedule.Timing{}), Moves: []func(context.Context) (bool, error){empty},
	})
	if first, second := r.MakeRoom(), r.MakeRoom(); !first || second {
		t.Errorf("worth repeating after freeing a stripe: %v; after freeing none: %v", first, second)
	}
}

func TestEachMoveGetsTheRoomThatTheOneBeforeHasFreed(t *testing.T) {
	b := storetest.New(t)
	ino, _ := b.Put("file", storetest.Noise(1, 3<<20))
	room := b.Scheduler.Room
	before, seen := room.Space().Free, int64(0)
	empty := func(context.Context) (bool, error) {
		b.Change(ino, func(tx *meta.Tx, n *meta.Inode) { tx.Unmap(n, 0) })
		return true, nil
	}
	look := func(context.Context) (bool, error) {
		seen = room.Space().Free
		return false, nil
	}
	reclaim.New(reclaim.Parts{
		DB: b.DB, Scheduler: b.Scheduler, Lane: b.Scheduler.NewLane(schedule.Timing{}), Moves: []func(context.Context) (bool, error){empty, look},
	}).MakeRoom()
	if seen < before+2<<20 {
		t.Errorf("%d bytes were free before the first move, and %d for the second", before, seen)
	}
}
