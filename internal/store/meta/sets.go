package meta

import (
	"maps"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wire"
)

// Home shards and parity sets are stripes that name each other. Two rules keep them, and settleSets applies both:
//
//   - A set lives while it guards a member: one that a file uses, and that no later set names.
//   - A home shard lives while a file uses it or a set names it.
//
// So no parity is ever left without the shards that it was computed from.

const longestKey = "g"

// linkRole ends the value of a stripe that has links.
type linkRole uint8

const (
	asMember linkRole = 1 + iota
	asSet
)

// links is what is stored of a stripe beside its record. Its slices are never changed in place.
type links struct {
	// sets name a home shard, oldest first.
	sets []stripe.ID
	// members and parity belong to a set. Its stored record has no disks, and the length of its longest member.
	members []stripe.ID
	parity  []disks.ID
}

func appendList[T stripe.ID | disks.ID](b []byte, list []T) []byte {
	b = wire.Uint(b, len(list))
	for _, v := range list {
		b = wire.Uint(b, v)
	}
	return b
}

func readList[T stripe.ID | disks.ID](r *wire.Reader) (list []T) {
	for range r.Count() {
		list = append(list, wire.Read[T](r))
	}
	return list
}

func (s Stripe) appendLinks(b []byte) []byte {
	switch {
	case len(s.members) > 0:
		return appendList(appendList(wire.Uint(wire.Uint(b, asSet), s.Salt), s.members), s.parity)
	case len(s.sets) > 0:
		return appendList(wire.Uint(b, asMember), s.sets)
	}
	return b
}

func (s *Stripe) readLinks(r *wire.Reader) {
	const mostShards = 64
	valid := false
	switch wire.Read[linkRole](r) {
	case asMember:
		s.sets = readList[stripe.ID](r)
		valid = len(s.sets) > 0 && len(s.Disks) == 1
	case asSet:
		s.Salt = wire.Read[stripe.Salt](r)
		s.members = readList[stripe.ID](r)
		s.parity = readList[disks.ID](r)
		valid = len(s.members) > 0 && len(s.members)+len(s.parity) <= mostShards && !s.Placed()
	}
	if !valid {
		r.Fail()
	}
}

// IsHomeShard reports whether the stripe is one.
func (s Stripe) IsHomeShard() bool { return len(s.sets) > 0 }

// exists reports whether the stripe is to be kept.
func (s Stripe) exists() bool { return s.Live > 0 || s.IsHomeShard() }

// lookup is Tx.storedStripe or Tx.savedStripe.
type lookup func(stripe.ID) (Stripe, bool)

// withMembers completes a set's record from those of its members. Other stripes are returned as they are.
func (tx *Tx) withMembers(s Stripe, find lookup) Stripe {
	if len(s.members) == 0 {
		return s
	}
	members := make([]stripe.Member, len(s.members))
	on := make([]disks.ID, len(s.members), len(s.members)+len(s.parity))
	for i, id := range s.members {
		m, ok := find(id)
		if !ok || len(m.Disks) != 1 || m.Length > s.Length {
			tx.kv.Corrupt("a member of a parity set is missing")
		}
		newest := m.IsHomeShard() && m.sets[len(m.sets)-1] == s.ID
		members[i] = stripe.Member{ID: id, Salt: m.Salt, Length: m.Length, Newest: newest, Live: m.Live > 0}
		on[i] = m.Disks[0]
	}
	s.Record = stripe.NewSet(s.ID, s.Salt, members, append(on, s.parity...))
	return s
}

// Guard returns the set that a home shard joined last. Any other stripe guards itself.
func (tx *Tx) Guard(s Stripe) Stripe {
	if !s.IsHomeShard() {
		return s
	}
	set, ok := tx.storedStripe(s.sets[len(s.sets)-1])
	if !ok || !slices.Contains(set.members, s.ID) {
		tx.kv.Corrupt("the parity set of a home shard is missing")
	}
	return tx.withMembers(set, tx.storedStripe)
}

// AddSet records a set that has been written, and those of its members that are new. It becomes the guard of all.
func (tx *Tx) AddSet(rec stripe.Record, class Class) {
	set := &Stripe{Class: class, fresh: true}
	set.Record = stripe.Record{ID: rec.ID, Salt: rec.Salt, Length: rec.Length / int64(len(rec.Members))}
	set.parity = slices.Clone(rec.Disks[len(rec.Members):])
	for i, m := range rec.Members {
		if _, exists := tx.storedStripe(m.ID); !exists {
			tx.AddStripe(rec.Member(i).Alone(), class)
		}
		member := tx.changing(m.ID)
		member.sets = append(slices.Clone(member.sets), rec.ID)
		set.members = append(set.members, m.ID)
	}
	tx.change(set)
	if set.Length > tx.LongestMember() {
		tx.kv.Put(longestKey, wire.Uint(nil, set.Length))
	}
	tx.count().NextStripe = max(tx.count().NextStripe, rec.ID+1)
}

// LongestMember returns the length of the longest home shard that the pool has ever had.
func (tx *Tx) LongestMember() (length int64) {
	if value := tx.kv.Get(longestKey); value != nil {
		r := wire.NewReader(value)
		length = wire.Read[int64](r)
		tx.finish(r, "longest home shard")
	}
	return length
}

// moveSet is MoveStripe for a set, which keeps its members and its salt.
func (tx *Tx) moveSet(set *Stripe, rec stripe.Record) {
	if now := tx.withMembers(*set, tx.storedStripe); len(rec.Disks) < len(now.Disks) {
		tx.Free(now.Beyond(rec))
	}
	set.parity = slices.Clone(rec.Disks[len(rec.Members):])
	for i, m := range rec.Members {
		// A member moves only with its newest set. What rec says of the others may be out of date.
		if member, _ := tx.storedStripe(m.ID); m.Newest && member.Disks[0] != rec.Disks[i] {
			tx.changing(m.ID).Disks = []disks.ID{rec.Disks[i]}
		}
	}
}

// settleSets follows the transaction's changes to home shards through to their sets, and back.
func (tx *Tx) settleSets() {
	var due []stripe.ID
	for id, s := range tx.stripes {
		if len(s.members) > 0 {
			due = append(due, id)
		} else if s.IsHomeShard() {
			old, _ := tx.savedStripe(id)
			if (old.Live > 0) != (s.Live > 0) || !slices.Equal(old.sets, s.sets) || !slices.Equal(old.Disks, s.Disks) {
				due = append(due, s.sets...)
			}
			if sets := s.sets; old.Live > 0 && s.Live == 0 {
				tx.OnSuccess(func() { tx.db.holes.note(sets) })
			}
		}
	}
	if len(due) == 0 {
		return
	}
	// All are judged before any leaves its members' lists, which would make an older set look like their newest.
	empty := map[stripe.ID]*Stripe{}
	for _, id := range due {
		set := tx.changing(id)
		set.Live = 0
		for _, m := range tx.withMembers(*set, tx.storedStripe).Members {
			if m.Guarded() {
				set.Live += m.Length
			}
		}
		if set.Live == 0 {
			empty[id] = set
		}
	}
	for _, id := range slices.Sorted(maps.Keys(empty)) {
		for _, memberID := range empty[id].members {
			member := tx.changing(memberID)
			member.sets = slices.DeleteFunc(slices.Clone(member.sets), func(other stripe.ID) bool { return other == id })
		}
	}
	tx.OnSuccess(func() { tx.db.setChanges.Add(1) })
}

// SetChanges counts the transactions that have changed a parity set.
func (db *DB) SetChanges() uint64 { return db.setChanges.Load() }

// GuardedUsers lists the uses of the bytes that a stripe or set protects.
func (tx *Tx) GuardedUsers(s Stripe) []User {
	users := slices.Collect(tx.Users(s.ID))
	for _, m := range s.Members {
		if m.Guarded() {
			users = slices.AppendSeq(users, tx.Users(m.ID))
		}
	}
	return users
}

// Names reports whether some record still names a stripe's shards, once the changes so far have had their effect.
func (tx *Tx) Names(rec stripe.Record) bool {
	tx.saveStripes()
	s, exists := tx.savedStripe(rec.ID)
	return exists && s.Salt == rec.Salt
}
