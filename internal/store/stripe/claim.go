package stripe

import (
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/placement"
)

// The last room on each disk is kept in layers, so that whatever fills a pool, the work that empties it can go on:
//
//	| surplus | margin | workspace | the journal's reserve |
//
// New data stops at the workspace. Background work that takes more room stops at the margin, which leaves programs
// some. Work that frees room goes through the workspace, and compaction through the reserve too.

// Depth is the last layer that a write may use.
type Depth uint8

// The depths.
const (
	Surplus Depth = iota
	Margin
	Workspace
	Reserve
)

// Claim says how much of the last room a stripe may take. The zero value is for work that can wait for room.
type Claim struct {
	Depth Depth
	// Overhead is the most that may be stored for each byte once the surplus is gone. With 0 there is no limit.
	Overhead float64
	// Strict makes Overhead hold in the surplus too.
	Strict bool
	// Hurried gives up width to avoid saturated disks, because a program is waiting.
	Hurried bool
}

// Accepted is the claim of bytes that a program has been told are written.
var Accepted = Claim{Depth: Reserve}

// Replacing is the claim for coding a stripe anew: it may use the workspace as long as it comes out no larger.
func Replacing(old Record) Claim { return Claim{Depth: Workspace, Overhead: overhead(old.Code)} }

// journalInodes are kept for the journal's next files, and for a new directory of shards.
const journalInodes = 6

// SetReserve keeps so many bytes of each disk free for the journal.
func (s *Store) SetReserve(bytes int64) { s.reserve.Store(bytes) }

// workspace is larger on a large local disk, where it must hold the parity of a few sets.
func workspace(c placement.Candidate) int64 {
	least := min(8*FullShard, c.Total/32)
	if c.Disk.Remote() {
		return least
	}
	return max(least, min(4*fullHomeShard, c.Total/1024))
}

// shardLimit is the most that a shard should hold on a disk. Small disks get small shards.
func shardLimit(c placement.Candidate) int64 { return min(FullShard, workspace(c)/2) }

// usableBytes is a disk's room short of the journal's reserve. Each shard takes an inode, so those count too.
func (s *Store) usableBytes(c placement.Candidate) int64 {
	bytes := c.Free - s.reserve.Load()
	if shard := max(1, shardLimit(c)); c.Inodes-journalInodes <= bytes/shard {
		return min(bytes, (c.Inodes-journalInodes)*shard)
	}
	return bytes
}

// OutOfInodes lists the disks that have bytes for new data, but no inodes.
func (s *Store) OutOfInodes() (short []*disks.Disk) {
	for _, c := range placement.Survey(s.writableDisks()) {
		if c.Free-s.reserve.Load() > workspace(c) && s.usableBytes(c) <= workspace(c) {
			short = append(short, c.Disk)
		}
	}
	return short
}

// RetestQuotas finds out whether the object stores that have refused data take it again.
func (s *Store) RetestQuotas() {
	for _, d := range s.writableDisks() {
		if d.Remote() && d.Usage().Free <= 2*8*FullShard+s.reserve.Load() {
			d.Trial()
		}
	}
}

// leaving returns the disks with so many workspaces' worth of their room left out.
func leaving(all []placement.Candidate, workspaces int64) []placement.Candidate {
	all = slices.Clone(all)
	for i := range all {
		all[i].Free -= workspaces * workspace(all[i])
	}
	return all
}

// offer is room that a stripe may be placed in, if its overhead is no more than a limit.
type offer struct {
	among    []placement.Candidate
	overhead float64
}

func (o offer) allows(overhead float64) bool {
	const rounding = 1e-9
	return o.overhead == 0 || overhead <= o.overhead+rounding
}

// offers lists where a claim may be met, the most harmless first.
func (s *Store) offers(claim Claim, all []placement.Candidate) []offer {
	surplus := offer{among: leaving(all, 2)}
	if claim.Strict {
		surplus.overhead = claim.Overhead
	}
	if claim.Depth == Surplus {
		return []offer{surplus}
	}
	offers := []offer{{leaving(all, 1), claim.Overhead}, surplus}
	if claim.Depth >= Workspace {
		offers = append(offers, offer{all, claim.Overhead})
	}
	if claim.Depth == Reserve {
		everything := slices.Clone(all)
		for i := range everything {
			everything[i].Free += s.reserve.Load()
		}
		offers = append(offers, offer{everything, claim.Overhead})
	}
	return offers
}
