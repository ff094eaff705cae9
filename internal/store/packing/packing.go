// Package packing decides which home shards share a parity set. It does no I/O.
//
// A set costs as much parity for one member as for a full row of them, and as much for a short member as for its
// longest. So the aim is full rows of like lengths. Each row has its members on distinct disks, which makes the disk
// with the most members the one that every row must draw on.
package packing

import (
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Member is a home shard.
type Member struct {
	ID     stripe.ID
	Disk   disks.ID
	Length int64
}

// Need says how much a group's members need another set. The values descend in urgency.
type Need uint8

const (
	// Fresh is a home shard that has no set yet. Due is a set whose members must all leave it.
	Fresh Need = iota
	Due
	// Holed is a set that names deleted members, and Loose one that is not full.
	Holed
	Loose
	// Tight is a full set. It is broken up only where the others lack partners.
	Tight
	needs
)

// Group is the members that a set guards, or one fresh member.
type Group struct {
	Set     stripe.ID
	Members []Member
	Need    Need
	// Frees is the room that comes back once all the members have left.
	Frees int64
}

// Shape is what the new sets look like.
type Shape struct {
	Width, Parity int
	// Full is the length from which members count as equally long, and so keep the order of their groups.
	Full int64
	// Thrift is how many bytes may be written to free one. With 0, any gain is worth it.
	Thrift int64
}

// Step is one set to write.
type Step struct {
	// Members begins with Own members of the group whose turn it is, which is Base.
	Members []Member
	Own     int
	Base    Group
	// From holds the set that each member leaves, or 0.
	From []stripe.ID
	// Frees is the room of the groups that it empties.
	Frees int64
}

// Longest returns the length of the set's parity shards.
func (s Step) Longest() (length int64) {
	for _, m := range s.Members {
		length = max(length, m.Length)
	}
	return length
}

// Plan is steps in order. Each but those for a Due group that is too wide empties a group, so the work needs little
// room to be done in. Each is also sound by itself, should others fail.
type Plan struct {
	Steps []Step
	// Written is the room of the new parity, and Gain what is freed beyond that.
	Written, Gain int64
}

// Pack gives all Fresh and Due members a set, and regroups the others as far as that is worth it.
func Pack(groups []Group, shape Shape) Plan {
	open := slices.DeleteFunc(slices.Clone(groups), func(g Group) bool { return g.Need == Tight })
	plan := newPacker(open, shape).run()
	if partners := tightPartners(groups, shape.Width); len(partners) > 0 {
		if wider := newPacker(append(open, partners...), shape).run(); shape.worth(wider) > shape.worth(plan) {
			return wider
		}
	}
	return plan
}

func (s Shape) worth(p Plan) int64 {
	if s.Thrift == 0 {
		return p.Gain
	}
	return p.Gain - p.Written/s.Thrift
}

// tightPartners picks full sets that lack the disks on which the others have too many members to fill rows with.
func tightPartners(groups []Group, width int) (partners []Group) {
	load, total := map[disks.ID]int64{}, int64(0)
	add := func(g Group) {
		for _, m := range g.Members {
			load[m.Disk] += m.Length
			total += m.Length
		}
	}
	relieves := func(g Group) bool {
		for disk, bytes := range load {
			crowded := bytes-total/int64(width) > g.Members[0].Length/2
			if crowded && !slices.ContainsFunc(g.Members, func(m Member) bool { return m.Disk == disk }) {
				return true
			}
		}
		return false
	}
	for _, g := range groups {
		if g.Need != Tight {
			add(g)
		}
	}
	for _, g := range groups {
		if g.Need == Tight && relieves(g) {
			add(g)
			partners = append(partners, g)
		}
	}
	return partners
}
