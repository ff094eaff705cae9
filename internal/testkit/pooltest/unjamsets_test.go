package pooltest

import (
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

func newGatheredShelf(t *testing.T) *shelf {
	s := newShelf(t, pool.Off, pool.On, equalDisks(6, 16<<20)...)
	s.stock(30)
	s.Settle()
	s.wantAllAtHome()
	return s
}

// jam leaves a write waiting on disks that a neighbour has filled.
func (s *shelf) jam() {
	s.T.Helper()
	s.addNoise(1 << 20)
	s.neighbourFills()
	if s.sync() {
		s.T.Fatal("a commit succeeded on full disks")
	}
}

func TestDeletedFilmsUnjamAPoolAfterAFailedTry(t *testing.T) {
	Long(t)
	t.Parallel()
	s := newGatheredShelf(t)
	films := s.names()
	s.jam()
	s.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Op == fakedisk.Create && strings.HasPrefix(call.Name, stripe.Dir) {
			return syscall.ENOSPC
		}
		return nil
	})
	for _, name := range films[:5] {
		s.delete(name)
	}
	if s.sync() {
		t.Fatal("a commit succeeded though no shard could be written")
	}
	s.Rack.SetHook(nil)
	if !s.sync() {
		t.Fatal("the deleted films have made no room")
	}
	s.remount()
	s.neighbourLeaves()
	s.Settle()
	s.wantSound(1)
}

// A replaced film must stay in the committed state, so a new set without it would take room and free none.
func TestReplacedFilmsDoNotUseUpTheRoomThatDeletedOnesNeed(t *testing.T) {
	Long(t)
	t.Parallel()
	s := newGatheredShelf(t)
	films := s.names()
	replaced, others := films[:12], films[12:]
	for _, name := range replaced {
		s.Write(name+".new", []byte("new"))
	}
	s.jam()
	for _, name := range replaced {
		dir := s.Ino(strings.TrimSuffix(name, "/film.mkv"))
		s.Must(s.Pool.Rename(dir, "film.mkv.new", dir, "film.mkv", pool.Replace))
	}
	if s.sync() {
		t.Fatal("a commit succeeded, though nothing was deleted")
	}
	saved := maps.Clone(s.files)
	for _, name := range replaced {
		s.files[name] = []byte("new")
	}
	moments := record(s.Rack, func() promise { return promise{} }, func() {
		for _, name := range others[:5] {
			s.delete(name)
			if s.sync() {
				break
			}
		}
	})
	if !s.sync() {
		t.Fatal("five deleted films have made no room")
	}
	for i := 0; i < len(moments); i += 1 + len(moments)/16 {
		after := s.On(moments[i].rack.Cut(s.rng))
		after.Options.Log, after.Options.NoConceal, after.Options.ReadOnly = Quiet(), true, true
		pullSome(after, 1, s.rng)
		after.Open()
		first, err := after.Find(replaced[0])
		s.Must(err)
		committed := first.Size == int64(len("new"))
		for _, name := range slices.Concat(replaced, others[5:]) {
			if committed {
				after.WantExact(name, s.files[name])
			} else {
				after.WantExact(name, saved[name])
			}
		}
		after.Abandon()
	}
	s.remount()
	s.neighbourLeaves()
	s.Settle()
	s.wantSound(1)
}
