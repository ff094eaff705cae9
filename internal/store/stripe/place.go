package stripe

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/placement"
)

// ErrFull means that too few disks have room for a stripe with its parity.
var ErrFull = fmt.Errorf("the pool is full: %w", syscall.ENOSPC)

// Protection is what a stripe is due.
type Protection struct {
	Scheme coder.Scheme
	Role   coder.Role
	// Copies asks for replication, at the same tolerance, in place of the scheme's code.
	Copies bool
	// Tier chooses the storage class on remote disks.
	Tier disks.Tier
	// Level asks for so many Reed-Solomon parity shards, as far as there is room for them short of the workspace.
	Level int
}

// Raised returns the protection with a Reed-Solomon tolerance of so many disks, unless it has that much.
func (p Protection) Raised(tolerance int) Protection {
	p.Level = 0
	if tolerance > p.Tolerance() {
		p.Scheme = coder.Scheme{Kind: coder.RS, Parity: tolerance, DeltaParity: tolerance}
	}
	return p
}

// Tolerance returns how many lost disks the stripe should survive.
func (p Protection) Tolerance() int { return p.Scheme.Parities(p.Role) }

func (p Protection) spec(n int) coder.Spec {
	if p.Copies {
		return coder.Spec{Kind: coder.Copies, Data: 1, Parity: min(p.Tolerance(), n-1)}
	}
	return p.Scheme.Spec(p.Role, n)
}

func (p Protection) shapes(slots int) []coder.Shape {
	if p.Copies {
		return nil
	}
	return p.Scheme.Shapes(p.Role, slots)
}

// fewest returns the disks that a stripe must span. Absent disks lower its parity; full ones never do.
func (p Protection) fewest(writable int) int { return max(1, min(p.Tolerance()+1, writable)) }

func (s *Store) writableDisks() []*disks.Disk {
	return slices.DeleteFunc(slices.Clone(s.roster.Load().Slots), func(d *disks.Disk) bool { return !d.Writable() })
}

func (s *Store) candidates() []placement.Candidate {
	all := placement.Survey(s.writableDisks())
	for i := range all {
		all[i].Free = s.usableBytes(all[i])
		if s.opts.Blind {
			all[i].Load = 0
		}
	}
	if s.opts.Blind {
		rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	}
	return all
}

// Writable returns how many disks take new shards, full or not.
func (s *Store) Writable() (n int) {
	for _, d := range s.roster.Load().Slots {
		if d.Writable() {
			n++
		}
	}
	return n
}

// site is a code and a disk for each of its shards.
type site struct {
	spec  coder.Spec
	disks []*disks.Disk
}

// place finds the widest stripe that fits the claim.
func (s *Store) place(p Protection, length int64, claim Claim, full []*disks.Disk, turn uint64) (site, error) {
	for level := p.Level; level > p.Tolerance(); level-- {
		if found, err := s.place(p.Raised(level), length, Claim{Depth: min(claim.Depth, Margin), Overhead: claim.Overhead}, full, turn); err == nil {
			return found, nil
		}
	}
	all := s.candidates()
	fewest := p.fewest(len(all))
	all = slices.DeleteFunc(all, func(c placement.Candidate) bool { return slices.Contains(full, c.Disk) })
	all = s.withoutFailing(all, p, length, fewest)
	offers := s.offers(claim, all)
	if found, ok := s.placeInLayout(p, length, offers[0].among, turn); ok {
		return found, nil
	}
	if idle := placement.Unsaturated(offers[0].among); claim.Hurried && len(idle) >= 2*p.Tolerance()+2 {
		offers = slices.Insert(offers, 0, offer{among: idle})
	}
	for _, o := range offers {
		for n := len(o.among); n >= fewest; n-- {
			spec := p.spec(n)
			fit := withRoom(o.among, newGeometry(spec, length).fileSize())
			if len(fit) < spec.Shards() || !o.allows(overhead(spec)) {
				continue
			}
			found := site{spec: spec}
			for _, c := range p.choose(fit, spec, turn) {
				found.disks = append(found.disks, c.Disk)
			}
			found.turnParity(turn)
			return found, nil
		}
	}
	return site{}, ErrFull
}

// choose returns a disk for each shard. Spare parity is not left to the busiest disks, since giving it back would then
// free room on those alone.
func (p Protection) choose(among []placement.Candidate, spec coder.Spec, turn uint64) []placement.Candidate {
	first := firstDisk(spec, len(among), turn)
	if p.Role == coder.Delta && spec.Kind == coder.RS && spec.Parity > 1 {
		return placement.Deal(among, spec.Shards(), first)
	}
	return placement.Choose(among, spec.Shards(), first)
}

// firstDisk returns how far to rotate the disks for a stripe. If it takes them all, its data starts on the disk after
// the one on which that of the stripe before ended, so that any few shards of a file lie on as many disks.
func firstDisk(spec coder.Spec, among int, turn uint64) uint64 {
	if spec.Shards() < among {
		return turn
	}
	return turn * uint64(spec.Data)
}

func overhead(spec coder.Spec) float64 { return float64(spec.Shards()) / float64(spec.Data) }

func withRoom(all []placement.Candidate, need int64) []placement.Candidate {
	return slices.DeleteFunc(slices.Clone(all), func(c placement.Candidate) bool { return c.Free < need })
}

// placeInLayout takes turns among those of the layout's places whose disks all work and have room.
func (s *Store) placeInLayout(p Protection, length int64, all []placement.Candidate, turn uint64) (site, bool) {
	// A layout fills its disks unevenly unless the key share is just 1/h. Once the pool is half full, the fuller
	// disks are passed over, or the last room would be left on too few disks for a stripe with its parity.
	emptiest := int64(0)
	for _, c := range all {
		emptiest = max(emptiest, c.Free)
	}
	all = slices.DeleteFunc(slices.Clone(all), func(c placement.Candidate) bool {
		return c.Free < c.Total/2 && c.Free < emptiest-emptiest/8
	})
	slots := s.roster.Load().Slots
	var open []site
	for _, shape := range p.shapes(len(slots)) {
		need, found := newGeometry(shape.Spec, length).fileSize(), site{spec: shape.Spec}
		for _, slot := range shape.Slots {
			if slices.ContainsFunc(all, func(c placement.Candidate) bool { return c.Disk == slots[slot] && c.Free >= need }) {
				found.disks = append(found.disks, slots[slot])
			}
		}
		if len(found.disks) == len(shape.Slots) {
			open = append(open, found)
		}
	}
	if len(open) == 0 {
		return site{}, false
	}
	return open[turn%uint64(len(open))], true
}

// Improvable reports whether coding the stripe anew would bring it nearer to what it is due, or make it smaller.
func (s *Store) Improvable(rec Record, p Protection) bool {
	slots, now := s.roster.Load().Slots, rec.Code
	shapes := p.shapes(len(slots))
	inLayout := func(spec coder.Spec, holder func(int) disks.ID) bool {
		return slices.ContainsFunc(shapes, func(shape coder.Shape) bool {
			for i, slot := range shape.Slots {
				if shape.Spec != spec || slots[slot] == nil || slots[slot].ID != holder(i) {
					return false
				}
			}
			return true
		})
	}
	if inLayout(now, func(i int) disks.ID { return rec.Disks[i] }) || shapes == nil && now == p.spec(max(1, s.Writable())) {
		return false
	}
	best, err := s.place(p, rec.Length, Replacing(rec), nil, 0)
	switch {
	case err != nil || best.spec.Tolerance() < min(now.Tolerance(), p.Tolerance()):
		return false
	case best.spec.Tolerance() != now.Tolerance() || inLayout(best.spec, func(i int) disks.ID { return best.disks[i].ID }):
		return true
	case s.Writable() < len(slots):
		return false // the absent disks may return, and the width would have to be won back
	}
	return best.spec.Kind != now.Kind && best.spec.Data > 1 || best.spec.Data*now.Shards() > now.Data*best.spec.Shards()
}

// Fits reports whether there is room for a stripe.
func (s *Store) Fits(p Protection, length int64, claim Claim) bool {
	_, err := s.place(p, length, claim, nil, 0)
	return err == nil
}

// Foresee returns the health of a stripe that is written now, if there is room for one.
func (s *Store) Foresee(p Protection) (Health, bool) {
	at, err := s.place(p, Payload, Claim{Depth: Workspace}, nil, 0)
	if err != nil {
		return Health{}, false
	}
	rec := Record{Length: Payload, Code: at.spec}
	for _, d := range at.disks {
		rec.Disks = append(rec.Disks, d.ID)
	}
	return s.Health(rec), true
}

// Space is the room in a pool, in bytes before parity.
type Space struct {
	Total, Free int64
	// Stripe is the length at which a stripe is full, and Shard the most that one of its shards then holds.
	Stripe, Shard int64
	// HomeShard is the most that one should hold.
	HomeShard int64
	// Journal says whether enough disks have room for more metadata.
	Journal bool
}

// Space measures the room for stripes of one kind, if they may be up to limit long.
func (s *Store) Space(p Protection, limit int64) Space {
	all := s.candidates()
	var totals, frees []int64
	shard, roomy := int64(FullShard), 0
	for _, c := range all {
		totals = append(totals, c.Total-s.reserve.Load()-workspace(c))
		frees = append(frees, c.Free-workspace(c))
		shard = min(shard, shardLimit(c))
		if c.Free >= workspace(c)*3/4 {
			roomy++
		}
	}
	k := int64(p.spec(max(1, len(all))).Data)
	// Every shard has a header, which counts where shards are small.
	payload := float64(shard) / float64(shard+headerSize)
	return Space{
		Total: int64(float64(p.holds(totals)) * payload), Free: int64(float64(p.holds(frees)) * payload), Shard: shard, HomeShard: homeShardLimit(all),
		Stripe:  max(1, min(shard, min(limit, MaxLength)/k)/Payload) * Payload * k,
		Journal: roomy >= p.fewest(len(all)),
	}
}

// Surplus returns how many bytes of a kind background work may add without any claim.
func (s *Store) Surplus(p Protection) int64 {
	var room []int64
	for _, c := range leaving(s.candidates(), 2) {
		room = append(room, c.Free)
	}
	return p.holds(room)
}

// SpaceWithout returns the room that all disks but one would have if the given bytes were taken off them.
func (s *Store) SpaceWithout(p Protection, except disks.ID, stored map[disks.ID]int64) int64 {
	var room []int64
	for _, c := range s.candidates() {
		if c.Disk.ID != except {
			room = append(room, c.Free-workspace(c)+stored[c.Disk.ID])
		}
	}
	return p.holds(room)
}

// Overhead returns the bytes stored per byte of data in the widest stripe on that many disks.
func (p Protection) Overhead(disks int) float64 {
	return overhead(p.spec(max(1, disks)))
}

// holds returns the bytes that disks with so much room can take. Stripes span all of them until the smallest is
// full, then the rest, and so on.
func (p Protection) holds(room []int64) (total int64) {
	slices.Sort(room)
	level := int64(0)
	for i, top := range room {
		if n := len(room) - i; n >= p.fewest(len(room)) && top > level {
			spec := p.spec(n)
			total += (top - level) * int64(n) / int64(spec.Shards()) * int64(spec.Data) / blockSize * Payload
			level = top
		}
	}
	return total
}
