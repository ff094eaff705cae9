package gather

import (
	"cmp"
	"context"
	"math/bits"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/regroup"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// By how many percent sets may take more room than stripes: all of a roomy pool's, all of any pool's, and those of
// one batch whatever the others do.
const (
	roomyWaste = 9
	tightWaste = 5
	batchWaste = 5
)

// member is a home shard that is yet to be written.
type member struct {
	run
	film *film
	home disks.ID
	kind regroup.Kind
}

// planner decides which of some films can be gathered without wasting room.
type planner struct {
	*Parts
	stock *regroup.Stock
	space stripe.Space
	free  map[disks.ID]int64
	// insisted holds the films whose owners have asked for a home.
	insisted map[*film]bool
}

// plan returns nil if no film can be gathered. It notes the obstacle of each that cannot.
func (p *Parts) plan(ctx context.Context, films []*film, known folders) (*batch, error) {
	// Room that is about to come back must not be missed.
	if err := p.Scheduler.Room.Reclaim(); err != nil {
		return nil, err
	}
	stock, err := p.TakeStock(ctx)
	if err != nil {
		return nil, err
	}
	pl := &planner{Parts: p, stock: stock, space: p.Scheduler.Room.Space(), free: map[disks.ID]int64{}, insisted: map[*film]bool{}}
	for id, room := range p.Store.Rooms() {
		pl.free[id] = room.Free
	}
	if len(pl.free) == 0 {
		return nil, nil
	} else if films, err = pl.cut(films, known); err != nil {
		return nil, err
	}
	members, obstacles := pl.choose(ctx, films, known)
	if err := cmp.Or(ctx.Err(), p.noteObstacles(obstacles)); err != nil || len(members) == 0 {
		return nil, err
	}
	return newBatch(p, members, stock), nil
}

// runLimit is short while the pool has few films, so that there are enough members to fill sets with.
func (pl *planner) runLimit(films []*film) int64 {
	const perDisk, leastBlocks = 16, 4
	var total int64
	for _, bytes := range pl.stock.Homes {
		total += bytes
	}
	for _, f := range films {
		total += f.size
	}
	blocks := max(leastBlocks, total/int64(len(pl.free)*perDisk)/stripe.Payload)
	return min(pl.Store.Sets().HomeShardLimit(), stripe.Payload<<(bits.Len64(uint64(blocks))-1))
}

// cut gives the films their runs, and returns those that have any.
func (pl *planner) cut(films []*film, known folders) ([]*film, error) {
	limit, left := pl.runLimit(films), mostRuns
	for _, f := range films {
		err := pl.DB.View(func(tx *meta.Tx) error {
			if n := tx.Inode(f.ino); n != nil && n.Links > 0 {
				f.cut(tx, n, limit, left)
				pl.insisted[f] = pl.Rules.Target(tx, n).Placement == policy.Home
				known.get(tx, f.folder)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		left -= len(f.runs)
	}
	return slices.DeleteFunc(films, func(f *film) bool { return len(f.runs) == 0 }), nil
}

// choose first tries to keep each folder's films together, then to gather them all, and then ever fewer.
func (pl *planner) choose(ctx context.Context, films []*film, known folders) (members []member, obstacles map[*film]meta.Obstacle) {
	obstacles = map[*film]meta.Obstacle{}
	for try := 0; len(films) > 0 && ctx.Err() == nil; try++ {
		c := newChooser(pl.stock.Homes, pl.free, films)
		if try == 0 && pl.Rules.HasSpareParity() {
			c.slack = pl.roomToSpare() / 4 / int64(len(pl.free))
		} else if try > 1 || !pl.Rules.HasSpareParity() && try > 0 {
			known = nil
		}
		homes := c.choose(films, known)
		members = pl.membersOf(films, homes)
		obstacle := pl.check(films, members)
		if obstacle == meta.NoObstacle {
			for _, f := range films {
				f.home, f.hasHome = homes[f], true
			}
			return members, obstacles
		} else if known != nil {
			continue
		}
		if short := pl.tooShort(films); len(short) > 0 {
			for f := range short {
				obstacles[f] = meta.TooShort
			}
			films = slices.DeleteFunc(films, func(f *film) bool { return short[f] })
			continue
		}
		// The films that overload their disks the most go. Each try takes more, so that there are few.
		slices.SortStableFunc(films, func(a, b *film) int {
			return cmp.Or(cmp.Compare(c.load[homes[b]], c.load[homes[a]]), cmp.Compare(b.size, a.size))
		})
		n := min(len(films), 1<<max(0, try-8))
		for _, f := range films[:n] {
			obstacles[f] = obstacle
		}
		films = films[n:]
		slices.SortFunc(films, func(a, b *film) int { return cmp.Compare(a.ino, b.ino) })
	}
	return nil, obstacles
}

// tooShort returns the files whose shards' headers alone would waste more than a batch may.
func (pl *planner) tooShort(films []*film) map[*film]bool {
	short := map[*film]bool{}
	for _, f := range films {
		var headers int64
		for _, r := range f.runs {
			headers += stripe.HomeShardSize(r.length) - r.length
		}
		if headers > f.worth*batchWaste/100 {
			short[f] = true
		}
	}
	return short
}

func (pl *planner) membersOf(films []*film, homes map[*film]disks.ID) (members []member) {
	for _, f := range films {
		for _, r := range f.runs {
			members = append(members, member{r, f, homes[f], regroup.Kind{Class: r.class, Parity: pl.parityFor(f, r.class)}})
		}
	}
	return members
}

// parityFor is what new videos get, or what the film has if that is more.
func (p *Parts) parityFor(f *film, class meta.Class) int {
	return max(p.ParityDue(class, f.parity[class]), p.Rules.ForNew(class).Level)
}

// roomToSpare returns the room on all disks above a fifth of the pool. Only that pays for narrow sets.
func (pl *planner) roomToSpare() int64 {
	return int64(float64(max(0, pl.space.Free-pl.space.Total/5)) * pl.Overhead(meta.Class{Tier: meta.Cold}))
}

// check says why the films must not be gathered so, if they must not.
func (pl *planner) check(films []*film, members []member) meta.Obstacle {
	var stored, striped, now, worth int64
	for _, m := range members {
		stored += stripe.HomeShardSize(m.length)
		striped += pl.Striped(m.kind, m.length)
		if m.kind.Parity >= len(pl.free) {
			return meta.NoRoom
		}
	}
	for _, plan := range pl.pack(pl.stock, members) {
		stored -= plan.Gain
	}
	mayBeNarrow := true
	for _, f := range films {
		now += f.room
		worth += f.worth
		mayBeNarrow = mayBeNarrow && (pl.insisted[f] || pl.Rules.HasSpareParity())
	}
	percent := int64(tightWaste)
	if stored-now < pl.roomToSpare() {
		if percent = roomyWaste; mayBeNarrow {
			return meta.NoObstacle
		}
	}
	after := regroup.Stock{Stored: pl.stock.Stored + stored, Striped: pl.stock.Striped + striped}
	if after.Wastes(percent) && stored-striped > worth*batchWaste/100 {
		return meta.NoPartners
	}
	// Below this, parity is given back and wasteful sets are spread again.
	above := float64(pl.space.Free-schedule.LowRoom(pl.space)) * pl.Overhead(meta.Class{Tier: meta.Cold})
	if float64(stored-now) > max(0, above) {
		return meta.NoRoom
	}
	return meta.NoObstacle
}

// pack plans sets for the members. In the plans, each has its index for an ID.
func (p *Parts) pack(stock *regroup.Stock, members []member) map[regroup.Kind]packing.Plan {
	groups := map[regroup.Kind][]packing.Group{}
	for i, m := range members {
		fresh := packing.Member{ID: stripe.ID(i), Disk: m.home, Length: m.length}
		groups[m.kind] = append(groups[m.kind], packing.Group{Members: []packing.Member{fresh}, Need: packing.Fresh})
	}
	plans := map[regroup.Kind]packing.Plan{}
	for kind, fresh := range groups {
		plans[kind] = packing.Pack(append(fresh, stock.Groups[kind]...), p.Shape(kind, regroup.Thrift))
	}
	return plans
}

func (p *Parts) noteObstacles(obstacles map[*film]meta.Obstacle) error {
	changed, err := meta.Read(p.DB, func(tx *meta.Tx) (changed []*film) {
		for f, obstacle := range obstacles {
			if tx.GatherObstacle(f.ino) != obstacle {
				changed = append(changed, f)
			}
		}
		return changed
	})
	if err != nil || len(changed) == 0 {
		return err
	}
	return p.Scheduler.Room.Update(func(tx *meta.Tx) error {
		for _, f := range changed {
			tx.SetGatherObstacle(f.ino, obstacles[f])
		}
		return nil
	})
}
