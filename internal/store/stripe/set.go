package stripe

import (
	"slices"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
)

// A home shard is a stripe of one shard, with no parity of its own. A parity set guards several that lie on distinct
// disks. It is a Reed-Solomon stripe whose data shards are those home shards, each padded with zeros to the longest:
//
//	disk 1    disk 2    disk 3    disk 4
//	film A    film B    film C    parity
//	film A    film B    (zeros)   parity
//
// A set owns only its parity shards. Its members have records of their own, and may outlive it.

// spinUp is how long a read waits for a home shard's disk before it wakes the others to decode it.
const spinUp = 20 * time.Second

// Member is a home shard as a set sees it. The set's record says which disk it is on.
type Member struct {
	ID     ID
	Salt   Salt
	Length int64
	// Newest says that no later set names it, and Live that a file uses it.
	Newest, Live bool
}

// Guarded reports whether the set is what protects the member. The others are named only so that those can be decoded.
func (m Member) Guarded() bool { return m.Newest && m.Live }

// HomeShard returns the record of one.
func HomeShard(id ID, salt Salt, length int64, home disks.ID) Record {
	return Record{ID: id, Salt: salt, Length: length, Code: coder.Spec{Kind: coder.RS, Data: 1}, Disks: []disks.ID{home}}
}

// HomeShardSize returns the size of the file of a home shard of that length, or of a set's parity shard.
func HomeShardSize(length int64) int64 { return geometry{shardLen: length}.fileSize() }

// NewSet returns the record of a set. It has a disk for each member, and then for each parity shard.
func NewSet(id ID, salt Salt, members []Member, on []disks.ID) Record {
	r := Record{ID: id, Salt: salt, Members: members, Disks: on}
	r.Code = coder.Spec{Kind: coder.RS, Data: len(members), Parity: len(on) - len(members)}
	for _, m := range members {
		r.Length = max(r.Length, m.Length*int64(len(members)))
	}
	return r
}

// IsSet reports whether r is the record of a parity set.
func (r Record) IsSet() bool { return len(r.Members) > 0 }

// Member returns the record of a set's member i, with the set.
func (r Record) Member(i int) Record {
	m := HomeShard(r.Members[i].ID, r.Members[i].Salt, r.Members[i].Length, r.Disks[i])
	m.Set = &r
	return m
}

// Alone returns a home shard's record without its set, so that nothing is decoded.
func (r Record) Alone() Record {
	r.Set = nil
	return r
}

// Guard returns the record whose parity protects r's bytes.
func (r Record) Guard() Record {
	if r.Set != nil {
		return *r.Set
	}
	return r
}

// Owner returns the record under whose ID and salt shard i is stored, and its index there.
func (r Record) Owner(i int) (owner Record, index int) {
	if i < len(r.Members) {
		return r.Member(i).Alone(), 0
	}
	return r, i
}

// OwnShardOn returns the index of the shard that r owns on a disk, or -1.
func (r Record) OwnShardOn(disk disks.ID) int {
	if i := slices.Index(r.Disks[len(r.Members):], disk); i >= 0 {
		return len(r.Members) + i
	}
	return -1
}

// SizeOf returns the size of the file of shard i.
func (r Record) SizeOf(i int) int64 {
	if i < len(r.Members) {
		return HomeShardSize(r.Members[i].Length)
	}
	return r.ShardSize()
}

// Spanned is Stored with a set's members.
func (r Record) Spanned() int64 {
	total := r.Stored()
	for i := range r.Members {
		total += r.SizeOf(i)
	}
	return total
}

// names reports whether a shard is one of r's, or of another coding of its stripe.
func (r Record) names(shard Shard) bool {
	return shard.ID == r.ID || slices.ContainsFunc(r.Members, func(m Member) bool { return m.ID == shard.ID })
}

// column returns where a home shard is in its set, or -1 if r has no set.
func (r Record) column() int {
	if r.Set == nil {
		return -1
	}
	return slices.IndexFunc(r.Set.Members, func(m Member) bool { return m.ID == r.ID })
}

// of returns the geometry of shard i, which is shorter than the stripe's if it is a short member.
func (g geometry) of(r Record, i int) geometry {
	if i < len(r.Members) {
		g.shardLen = r.Members[i].Length
	}
	return g
}

// ended returns the members that end before a block. They are zeros there, whatever has become of their disks.
func (r Record) ended(block int) (ended coder.Set) {
	for i, m := range r.Members {
		if m.Length <= int64(block)*Payload {
			ended = ended.With(i)
		}
	}
	return ended
}

// zeros is never written to.
var zeros [Payload]byte

// pad gives the row's short members the length that the code needs.
func (r *reader) pad(block int, have coder.Set) {
	size := r.geo.payload(block)
	for i := range r.rec.Members {
		switch short := r.row[i]; {
		case !have.Has(i) || len(short) == size:
		case len(short) == 0:
			r.row[i] = zeros[:size]
		default:
			r.row[i] = append(make([]byte, 0, size), short...)[:size]
		}
	}
}

// needed returns the members whose bytes the health is about.
func (h Health) needed() (needed coder.Set) {
	if h.home >= 0 {
		return needed.With(h.home)
	}
	for i, m := range h.rec.Members {
		if m.Guarded() {
			needed = needed.With(i)
		}
	}
	return needed
}

// setMargin corrects the margin that the code gives a set.
func (h Health) setMargin(margin int) int {
	if margin < 0 {
		// Past its parity, a set has lost nothing as long as the members that count can be read by themselves.
		intact := h.usable(headerBlock)
		for _, f := range h.flaws {
			if len(f.Blocks) > 0 {
				intact = intact.Without(h.rec.indexOf(f))
			}
		}
		if h.needed()&^intact == 0 {
			return 0
		}
		return margin
	}
	// A member that is in two sets may have been rebuilt on a disk that the other one uses.
	for i, id := range h.rec.Disks {
		if h.there.Has(i) && slices.Contains(h.rec.Disks[:i], id) {
			margin = max(0, margin-1)
		}
	}
	return margin
}
