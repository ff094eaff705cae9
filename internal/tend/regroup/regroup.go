// Package regroup changes which home shards share a parity set. That frees the room of deleted films, buys spare
// parity, and follows the disks as they come and go.
//
// Every change is one step: read and verify some members, write their new parity, and record the set if nothing has
// changed meanwhile. The members' old sets stay until they guard nothing, so a member is never without one. Steps
// take no lock, and may run in any lane.
//
// The package writes parity, and changes files only to turn a home shard back into a stripe.
package regroup

import (
	"slices"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/packing"
	"github.com/apprfs/apprfs/internal/tend/mover"
)

// Members lists a pool's disks.
type Members interface{ All() []members.Status }

// Parts are what regrouping works with.
type Parts struct {
	mover.Parts
	Members Members
}

// Kind is what sets must have in common for their members to mix.
type Kind struct {
	Class  meta.Class
	Parity int
}

// DiskMissing reports whether a disk that should take shards does not.
func (p Parts) DiskMissing() bool {
	for _, m := range p.Members.All() {
		if m.Role == meta.Active && !m.Disk.Writable() {
			return true
		}
	}
	return false
}

// diskLeaves reports whether the owner is removing a disk.
func (p Parts) diskLeaves() bool {
	return slices.ContainsFunc(p.Members.All(), func(m members.Status) bool { return m.Role == meta.Draining })
}

// Width returns the members of a full set with so much parity, on the disks that work.
func (p Parts) Width(parity int) int {
	return coder.Scheme{Kind: coder.RS, Parity: parity}.Spec(coder.Key, max(parity+1, p.Store.Writable())).Data
}

// Shape returns what new sets of a kind look like.
func (p Parts) Shape(kind Kind, thrift int64) packing.Shape {
	// Members are cut between a video's pieces, so the full ones differ a little.
	return packing.Shape{Width: p.Width(kind.Parity), Parity: kind.Parity, Full: p.Store.Sets().HomeShardLimit() * 7 / 8, Thrift: thrift}
}

// Striped returns the room that so many bytes of a kind would take in the widest stripes.
func (p Parts) Striped(kind Kind, bytes int64) int64 {
	return bytes + bytes*int64(kind.Parity)/int64(p.Width(kind.Parity))
}

// state changes whenever a plan that got nowhere is worth making again.
type state struct {
	sets uint64
	// room is in whole stripes, so that a few bytes of another program's make no difference.
	room    int64
	disks   int
	flawed  int
	defined bool
}

func (p Parts) state() state {
	space := p.Scheduler.Room.Space()
	return state{p.DB.SetChanges(), space.Free / max(1, space.Stripe), p.Store.Writable(), p.Store.FlawedCount(), true}
}
