package pool

import (
	"slices"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

// ReasonExact is why a video under the exact policy is not split.
const ReasonExact = "its policy is exact"

// Due is how policy and temperature say that a file is to be stored.
type Due struct {
	policy.Settings
	// Heated says that the file is to be copies, unless it turns out to be a video.
	Heated    bool
	KeyRanges []policy.Range
}

// Equal reports whether both ask for the same.
func (d Due) Equal(o Due) bool {
	return d.Settings == o.Settings && d.Heated == o.Heated && slices.Equal(d.KeyRanges, o.KeyRanges)
}

// CopiesVideos reports whether even a video is to be hot.
func (d Due) CopiesVideos() bool { return d.Exact && d.Temperature == policy.Hot }

// Class returns the class of the file's bytes in one tier.
func (p *Pool) Class(d Due, tier meta.Tier) meta.Class {
	in := d.In(p.parities())
	switch {
	case tier != meta.Delta && d.Parity.Set:
		return meta.Class{Tier: tier, Pinned: true, Parity: uint8(in.Parity)}
	case tier == meta.Delta && (d.DeltaParity.Set || in.DeltaParity != p.scheme.DeltaParity):
		return meta.Class{Tier: tier, Pinned: true, Parity: uint8(in.DeltaParity)}
	}
	return meta.Class{Tier: tier}
}

func (p *Pool) parities() policy.Parities {
	return policy.Parities{Parity: p.scheme.Parity, DeltaParity: p.scheme.DeltaParity}
}

func (r resolver) due(n *meta.Inode) (d Due) {
	if r.dirs != nil {
		own, _ := r.tx.Policy(n)
		d.Settings, d.KeyRanges = r.holds(n), own.Key
		// A file with no name may yet be linked into an exact tree.
		d.Exact = d.Exact || n.Links == 0
	}
	d.Heated = n.Flags&meta.Heated != 0 && d.Temperature != policy.Cold
	return d
}

// Due returns how n is to be stored.
func (p *Pool) Due(tx *meta.Tx, n *meta.Inode) Due { return p.resolver(tx).due(n) }

// IsVideo reports whether the last scan found frames that could be split off.
func IsVideo(tx *meta.Tx, n *meta.Inode) bool {
	v := tx.Video(n)
	return v != nil && (v.Reason == "" || v.Reason == ReasonExact)
}

// landing returns the class in which a file's new bytes are first stored: cold, and never below the pool's parity.
func (p *Pool) landing(d Due) meta.Class {
	if d.Parity.Or(-1) >= p.scheme.Parity {
		return p.Class(d, meta.Cold)
	}
	return meta.Class{Tier: meta.Cold}
}

// misplaced reports whether a file may not be stored as is due. It does not look far into a large one.
func (p *Pool) misplaced(tx *meta.Tx, n *meta.Inode, d Due) bool {
	const most = 256
	plain, seen := p.Class(d, meta.Cold), 0
	if d.Heated {
		plain.Tier = meta.Hot
	}
	if v := tx.Video(n); v != nil && (v.Reason == ReasonExact && !d.Exact || v.Reason == "" && d.Exact) ||
		temperature(tx, n, d, true) != n.Flags&(meta.Heated|meta.PinnedHot) {
		return true
	}
	for e := range tx.Extents(n, 0, n.Mapped) {
		l := Locate(tx, e)
		isKey := l.DataIn.Class == p.Class(d, meta.Key) && !d.Exact
		if seen++; seen > most || e.Kind == meta.Plain && l.DataIn.Class != plain && !isKey ||
			e.Kind == meta.Split && (!isKey || l.DeltaIn.Class != p.Class(d, meta.Delta)) {
			return true
		}
	}
	return false
}

// sharable returns a test of whether a clone may take on an extent as it is stored. If not it must copy the bytes,
// so as never to be weaker than is due at its own place.
func (p *Pool) sharable(tx *meta.Tx, clone *meta.Inode) func(meta.Extent) bool {
	r := p.resolver(tx)
	if r.dirs == nil {
		return func(meta.Extent) bool { return true }
	}
	d := r.due(clone)
	due := d.In(r.pool)
	tolerance := func(s meta.Stripe) int { return s.Class.Protection(p.scheme).Tolerance() }
	return func(e meta.Extent) bool {
		switch l := Locate(tx, e); e.Kind {
		case meta.Plain:
			return tolerance(l.DataIn) >= due.Parity
		case meta.Split:
			return !d.Exact && len(d.KeyRanges) == 0 && tolerance(l.DataIn) >= due.Parity && tolerance(l.DeltaIn) >= due.DeltaParity
		}
		return true
	}
}

// mayDiffer reports whether bytes that are right for one file may be in the wrong class for another.
func mayDiffer(tx *meta.Tx, a, b *meta.Inode) bool {
	_, unsettled := tx.Job(a.Ino)
	return unsettled || (a.Flags|b.Flags)&meta.Heated != 0 || tx.HasPolicies()
}

// inMemory reports whether a file has bytes that are in no extent yet.
func (p *Pool) inMemory(ino meta.Ino) (dirty bool) {
	p.DB.Exclusively(func() { dirty = p.dirty.files[ino] != nil })
	return dirty
}
