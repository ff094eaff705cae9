package regroup

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
)

// window bounds the sets of each kind and need that one plan considers, and so its memory.
const window = 2048

// Stock is the pool's sets at one moment.
type Stock struct {
	// Groups holds some of the sets that are whole.
	Groups map[Kind][]packing.Group
	// Homes and Parity are the room that guarded members, and parity, take on each disk.
	Homes, Parity map[disks.ID]int64
	// Stored is the room that all sets take without their deleted members, and Striped what stripes would.
	Stored, Striped int64

	// holed counts the sets that name a member which they do not guard.
	holed  int
	counts map[lot]int
}

// lot is the groups that count against one window. Full sets are of use only for a disk that they have no member on.
type lot struct {
	kind    Kind
	need    packing.Need
	lacking disks.ID
}

// TakeStock reads the index, and no disk.
func (p Parts) TakeStock(ctx context.Context) (*Stock, error) { return p.takeStock(ctx, nil) }

// takeStock lets judge, unless it is nil, change a whole set's kind and need.
func (p Parts) takeStock(ctx context.Context, judge func(meta.Stripe, *Kind, *packing.Group)) (*Stock, error) {
	stock := &Stock{Groups: map[Kind][]packing.Group{}, Homes: map[disks.ID]int64{}, Parity: map[disks.ID]int64{}, counts: map[lot]int{}}
	working := slices.Sorted(maps.Keys(p.Store.Rooms()))
	err := p.eachSet(ctx, func(s meta.Stripe) error {
		kind, group := kindOf(s), p.groupOf(s)
		stock.count(s, p.Striped(kind, 1<<20))
		if group.Need == packing.Holed {
			stock.holed++
		}
		if !p.isWhole(s, working) {
			return nil
		} else if judge != nil {
			judge(s, &kind, &group)
		}
		stock.add(kind, group, working)
		return nil
	})
	return stock, err
}

func (p Parts) eachSet(ctx context.Context, fn func(meta.Stripe) error) error {
	if p.DB.Format() < meta.Format2 {
		return nil
	}
	return p.DB.EachStripe(ctx, 0, func(s meta.Stripe) error {
		if !s.IsSet() {
			return nil
		}
		return fn(s)
	})
}

func kindOf(set meta.Stripe) Kind { return Kind{set.Class, set.Code.Parity} }

// isWhole holds for a set that repair has nothing to do for.
func (p Parts) isWhole(set meta.Stripe, working []disks.ID) bool {
	health := p.Store.Health(set.Record)
	isAway := func(id disks.ID) bool { return !slices.Contains(working, id) }
	return health.Margin() == set.Code.Parity && health.Flawed() == 0 && !slices.ContainsFunc(set.Disks, isAway)
}

func (p Parts) groupOf(set meta.Stripe) packing.Group {
	g := packing.Group{Set: set.ID, Need: packing.Tight, Frees: set.Stored()}
	for i, m := range set.Members {
		if m.Guarded() {
			g.Members = append(g.Members, packing.Member{ID: m.ID, Disk: set.Disks[i], Length: m.Length})
		} else if !m.Live {
			g.Frees += set.SizeOf(i)
		}
	}
	if len(g.Members) < len(set.Members) {
		g.Need = packing.Holed
	} else if len(g.Members) < p.Width(set.Code.Parity) {
		g.Need = packing.Loose
	}
	return g
}

// count adds a set to the totals. perMiB is the room that a MiB of it would take in stripes.
func (s *Stock) count(set meta.Stripe, perMiB int64) {
	s.Stored += set.Stored()
	for i, disk := range set.Disks {
		switch size := set.SizeOf(i); {
		case i >= len(set.Members):
			s.Parity[disk] += size
		case set.Members[i].Guarded():
			s.Homes[disk] += size
			s.Stored += size
			s.Striped += set.Members[i].Length * perMiB >> 20
		}
	}
}

func (s *Stock) add(kind Kind, g packing.Group, working []disks.ID) {
	lots := []lot{{kind: kind, need: g.Need}}
	if g.Need == packing.Tight {
		lots = nil
		for _, id := range working {
			if !slices.ContainsFunc(g.Members, func(m packing.Member) bool { return m.Disk == id }) {
				lots = append(lots, lot{kind, g.Need, id})
			}
		}
	}
	if !slices.ContainsFunc(lots, func(l lot) bool { return s.counts[l] < window }) {
		return
	}
	for _, l := range lots {
		s.counts[l]++
	}
	s.Groups[kind] = append(s.Groups[kind], g)
}

// Wastes reports whether the sets take more than so many percent above what stripes would.
func (s *Stock) Wastes(percent int64) bool { return s.Stored > s.Striped+s.Striped/100*percent }

// Kinds lists the keys of a map in a fixed order.
func Kinds[V []packing.Group | packing.Plan](all map[Kind]V) []Kind {
	return slices.SortedFunc(maps.Keys(all), func(a, b Kind) int {
		return cmp.Or(cmp.Compare(a.Class.Tier, b.Class.Tier), cmp.Compare(a.Parity, b.Parity), cmp.Compare(a.Class.Parity, b.Class.Parity))
	})
}
