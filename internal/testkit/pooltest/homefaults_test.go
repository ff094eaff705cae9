package pooltest

import (
	"context"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// fullSet returns a set of five members and one parity shard.
func (s *shelf) fullSet() (found meta.Stripe) {
	s.T.Helper()
	s.Must(s.Pool.DB.EachStripe(context.Background(), 0, func(set meta.Stripe) error {
		if len(set.Members) == 5 {
			found = set
		}
		return nil
	}))
	if !found.IsSet() {
		s.T.Fatal("no set is full")
	}
	return found
}

// spoil damages the first block of shard i.
func (s *shelf) spoil(set meta.Stripe, i int) {
	for _, m := range s.Pool.Members.All() {
		if m.ID == set.Disks[i] {
			s.Rack.Flip(m.Path, set.Shard(i).Path(), stripe.HomeShardSize(1)-1)
		}
	}
}

func TestSoundFilmsLeaveASetThatBadBlocksHavePutPastItsParity(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.Off, pool.On, sixDisks()...)
	s.stock(12)
	s.Settle()
	set := s.fullSet()
	s.spoil(set, 0)
	s.spoil(set, 1)
	_, err := s.Jobs.Scrub(context.Background())
	s.Must(err)
	s.Must(s.Jobs.Repair.Run(context.Background()))
	before := len(s.files)
	for _, name := range s.names() {
		if state := s.Info(name).State; state.Damaged() {
			s.delete(name)
		} else if state != content.Exact {
			t.Errorf("%s has no bad block, and is %s", name, state)
		}
	}
	if damaged := before - len(s.files); damaged != 2 {
		t.Fatalf("%d films were damaged", damaged)
	}
	s.Settle()
	s.wantSound(1)
}

// The trash first tries to free deleted films with the room that is at hand, and here there is none.
func TestDeletedFilmsMakeRoomAfterTheTrashHasTriedInVain(t *testing.T) {
	t.Parallel()
	s := &shelf{library: newLibraryWith(t, func(o *pool.Options) {
		o.Settings = withTrash(pool.Off)
		o.Homes = pool.On
	}, equalDisks(6, 16<<20)...), reel: newReel(t), rng: rand.New(rand.NewPCG(1, 18))}
	s.stock(30)
	s.Write("letter.txt", []byte("dear"))
	s.Settle()
	homes := s.homes()
	s.Remove("letter.txt")
	s.sync()
	s.neighbourFills()
	time.Sleep(usageLife)
	s.Rack.Pull("/d3")
	s.Pool.Members.Check()
	for _, name := range s.names() {
		if homes[name] == "/d1" || homes[name] == "/d2" {
			s.delete(name)
		}
	}
	s.sync()
	s.mustAdd(200_000)
}

// Two sets that share a member may be repaired at once, each from what it saw before.
func TestRepairingAnOlderSetDoesNotMoveAMemberBack(t *testing.T) {
	t.Parallel()
	s := newShelf(t, pool.Off, pool.On, sixDisks()...)
	s.stock(12)
	s.Settle()
	older := s.fullSet()
	member, replacement := older.Members[0], disks.ID(1)
	undo := errors.New("undo")
	err := s.Pool.DB.Update(func(tx *meta.Tx) error {
		newerID := s.Pool.DB.NewStripeID()
		tx.AddSet(stripe.NewSet(newerID, 1, []stripe.Member{member}, older.Disks[:2]), older.Class)
		seen, newer := tx.NeedStripe(older.ID), tx.NeedStripe(newerID)
		newer.Disks[0] = replacement
		tx.MoveStripe(newer.Record)
		tx.MoveStripe(seen.Record)
		if on := tx.NeedStripe(member.ID).Disks[0]; on != replacement {
			t.Errorf("the member was rebuilt on disk %d, and is recorded on %d", replacement, on)
		}
		return undo // the newer set was never written
	})
	if !errors.Is(err, undo) {
		t.Fatal(err)
	}
}

func TestDeletingFilmsUnjamsAPoolThatANeighbourHasFilled(t *testing.T) {
	Long(t)
	t.Parallel()
	s := newShelf(t, pool.Off, pool.On, equalDisks(6, 16<<20)...)
	s.stock(30)
	s.Settle()
	s.wantAllAtHome()
	films := s.names()
	// The clone keeps a film alive in the waiting batch, though not in the committed state.
	s.clone(films[0], "clone.mkv")
	s.addNoise(1 << 20)
	s.neighbourFills()
	if s.sync() {
		t.Fatal("a commit succeeded on full disks")
	}
	deleted := 0
	moments := record(s.Rack, func() promise { return promise{} }, func() {
		for saved := false; !saved && deleted < 5; deleted++ {
			s.delete(films[deleted])
			saved = s.sync()
		}
	})
	if t.Logf("%d films were deleted", deleted); !s.sync() {
		t.Fatal("that has made no room")
	}
	kept := &library{fullRig: &fullRig{Rig: s.Rig, files: files{}}}
	for _, name := range films[deleted:] {
		kept.files[name] = s.files[name]
	}
	for i := 0; i < len(moments); i += 1 + len(moments)/16 {
		kept.surviveCut(moments[i].rack.Cut(s.rng), 1, false, s.rng)
	}
	s.remount()
	s.neighbourLeaves()
	s.Settle()
	s.wantSound(1)
}
