package packing

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

const full = 1 << 20

// shelf is the sets of a pool, to which plans are applied.
type shelf struct {
	t      *testing.T
	shape  Shape
	nextID stripe.ID
	sets   map[stripe.ID][]Member
	// guard holds the set of each member that is alive, and film whose it is.
	guard map[stripe.ID]stripe.ID
	film  map[stripe.ID]int
	films int
}

func newShelf(t *testing.T, width, parity int) *shelf {
	return &shelf{
		t: t, shape: Shape{Width: width, Parity: parity, Full: full, Thrift: 8},
		sets: map[stripe.ID][]Member{}, guard: map[stripe.ID]stripe.ID{}, film: map[stripe.ID]int{},
	}
}

func (s *shelf) newFilm(home int, length int64) (fresh []Group) {
	s.films++
	for ; length > 0; length -= full {
		s.nextID++
		s.film[s.nextID] = s.films
		fresh = append(fresh, Group{Members: []Member{{s.nextID, disks.ID(home), min(length, full)}}})
	}
	return fresh
}

func (s *shelf) parityOf(members []Member) int64 {
	return int64(s.shape.Parity) * stripe.HomeShardSize(Step{Members: members}.Longest())
}

func (s *shelf) groups() (groups []Group) {
	for _, id := range slices.Sorted(maps.Keys(s.sets)) {
		g := Group{Set: id, Need: Loose, Frees: s.parityOf(s.sets[id])}
		for _, m := range s.sets[id] {
			if guard, alive := s.guard[m.ID]; !alive {
				g.Need = Holed
				g.Frees += stripe.HomeShardSize(m.Length)
			} else if guard == id {
				g.Members = append(g.Members, m)
			}
		}
		if len(g.Members) == 0 {
			delete(s.sets, id)
			continue
		} else if len(g.Members) == s.shape.Width {
			g.Need = Tight
		}
		groups = append(groups, g)
	}
	return groups
}

// pack checks and applies plans until one is empty, and returns the parity that they wrote.
func (s *shelf) pack(fresh []Group) (written int64) {
	s.t.Helper()
	for range 10 {
		plan := Pack(append(s.groups(), fresh...), s.shape)
		for _, step := range plan.Steps {
			s.apply(step)
		}
		for _, g := range fresh {
			if s.guard[g.Members[0].ID] == 0 {
				s.t.Fatalf("%+v has no set", g)
			}
		}
		if len(plan.Steps) == 0 {
			return written
		} else if len(fresh) == 0 && plan.Gain <= 0 {
			s.t.Fatalf("a plan that nothing calls for gains %d", plan.Gain)
		}
		written += plan.Written
		fresh = nil
	}
	s.t.Fatal("the plans do not end")
	return 0
}

func (s *shelf) apply(step Step) {
	s.t.Helper()
	s.nextID++
	homes := map[disks.ID]bool{}
	for i, m := range step.Members {
		if homes[m.Disk] || len(homes) == s.shape.Width || s.guard[m.ID] != step.From[i] {
			s.t.Fatalf("a step has the members %+v, from %v", step.Members, step.From)
		}
		homes[m.Disk] = true
		s.guard[m.ID] = s.nextID
	}
	s.sets[s.nextID] = step.Members
}

func (s *shelf) delete(film int) {
	maps.DeleteFunc(s.guard, func(id, _ stripe.ID) bool { return s.film[id] == film })
}

// cost returns the room that is taken, against that of full rows.
func (s *shelf) cost() float64 {
	var taken, bytes int64
	for _, g := range s.groups() {
		taken += g.Frees
		for _, m := range g.Members {
			bytes += stripe.HomeShardSize(m.Length)
		}
	}
	return float64(bytes+taken) / float64(bytes) * float64(s.shape.Width) / float64(s.shape.Width+s.shape.Parity)
}

func eachLevel(t *testing.T, test func(t *testing.T, s *shelf)) {
	for parity := 1; parity <= 3; parity++ {
		t.Run(fmt.Sprint("parity ", parity), func(t *testing.T) { test(t, newShelf(t, 6-parity, parity)) })
	}
}

func TestFilmsThatComeOneByOneEndInFullSets(t *testing.T) {
	eachLevel(t, func(t *testing.T, s *shelf) {
		const length = 60 * full
		for film := range 14 {
			written := float64(s.pack(s.newFilm(film%6, length))) / length
			if film >= 9 && s.cost() > 1.03 || written > 1.1*float64(s.shape.Parity) {
				t.Errorf("film %d took %.2f times its size in parity, and all take %.3f times the least room", film, written, s.cost())
			}
		}
	})
}

func TestADeletedFilmIsFreedCheaply(t *testing.T) {
	for name, together := range map[string]bool{"together": true, "one by one": false} {
		t.Run(name, func(t *testing.T) {
			eachLevel(t, func(t *testing.T, s *shelf) {
				const length = 60 * full
				var fresh []Group
				for film := range 15 {
					if fresh = append(fresh, s.newFilm(film%6, length)...); !together {
						s.pack(fresh)
						fresh = nil
					}
				}
				s.pack(fresh)
				for _, film := range []int{1, 8, 15, 4} {
					s.delete(film)
					written := float64(s.pack(nil)) / length
					if written > 2.5 || s.cost() > 1.03 {
						t.Errorf("deleting film %d wrote %.2f times its size, and left %.3f times the least room", film, written, s.cost())
					}
				}
			})
		})
	}
}

func TestClipsOfAllLengthsFindTheirLike(t *testing.T) {
	eachLevel(t, func(t *testing.T, s *shelf) {
		rng := rand.New(rand.NewPCG(1, 1))
		for range 4 {
			var fresh []Group
			for clip := range 500 {
				fresh = append(fresh, s.newFilm(clip%6, full>>rng.IntN(5)*(50+rng.Int64N(50))/100)...)
			}
			s.pack(fresh)
		}
		if s.cost() > 1.04 {
			t.Errorf("the clips take %.3f times the least room", s.cost())
		}
	})
}

func TestRandomLibrariesArePackedSoundly(t *testing.T) {
	for seed := range uint64(40) {
		rng := rand.New(rand.NewPCG(seed, 2))
		count, parity := 4+rng.IntN(10), rng.IntN(4)
		s := newShelf(t, min(10, count-parity), parity)
		for range 20 {
			var fresh []Group
			for range rng.IntN(4) {
				fresh = append(fresh, s.newFilm(rng.IntN(count), 1+rng.Int64N(full<<rng.IntN(6)))...)
			}
			s.delete(rng.IntN(1 + 2*s.films))
			s.pack(fresh)
		}
	}
}

func TestSetsThatAreTooWideAreEmptied(t *testing.T) {
	s := newShelf(t, 5, 1)
	var fresh []Group
	for film := range 6 {
		fresh = append(fresh, s.newFilm(film, 20*full)...)
	}
	s.pack(fresh)
	old := s.groups()
	for i := range old {
		old[i].Need = Due
	}
	s.shape.Width, s.shape.Parity = 4, 2
	for _, step := range Pack(old, s.shape).Steps {
		s.apply(step)
	}
	if now := s.groups(); now[0].Set <= old[len(old)-1].Set || len(now) > 31 {
		t.Errorf("%d sets have become %d, from number %d on", len(old), len(now), now[0].Set)
	}
}
