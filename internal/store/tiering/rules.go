// Package tiering decides in which class each file's bytes belong, from the pool's scheme, the policies above the
// file and its temperature, and queues the files whose place has changed. It reads and changes the metadata only, and
// moves no data.
package tiering

import (
	"slices"
	"sync/atomic"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// ReasonExact is why a video under the exact policy is not split.
const ReasonExact = "its policy is exact"

// Target is how a file should be stored.
type Target struct {
	policy.Settings
	// Heated says that the file should be copies, unless it turns out to be a video.
	Heated    bool
	KeyRanges []policy.Range
}

// Equal reports whether both ask for the same.
func (t Target) Equal(o Target) bool {
	return t.Settings == o.Settings && t.Heated == o.Heated && slices.Equal(t.KeyRanges, o.KeyRanges)
}

// CopiesVideos reports whether even a video should be hot.
func (t Target) CopiesVideos() bool { return t.Exact && t.Temperature == policy.Hot }

// Need is bytes that are about to be added to a stripe of some class.
type Need struct {
	Class meta.Class
	Bytes int64
}

// Rules apply one pool's scheme. They need no lock.
type Rules struct {
	scheme     coder.Scheme
	features   atomic.Pointer[features]
	deltaLevel atomic.Int32
}

// NewRules returns the rules of a pool with that scheme.
func NewRules(scheme coder.Scheme) *Rules {
	r := &Rules{scheme: scheme}
	r.features.Store(&features{})
	return r
}

// SetScheme may only be called while the pool is being opened.
func (r *Rules) SetScheme(scheme coder.Scheme) { r.scheme = scheme }

// Scheme returns the pool's code, layout and parities.
func (r *Rules) Scheme() coder.Scheme { return r.scheme }

// Protection returns what stripes of a class should have.
func (r *Rules) Protection(class meta.Class) stripe.Protection { return class.Protection(r.scheme) }

// Tolerance returns how many lost disks stripes of a class should survive.
func (r *Rules) Tolerance(class meta.Class) int { return r.Protection(class).Tolerance() }

// Parities returns the pool's own.
func (r *Rules) Parities() policy.Parities {
	return policy.Parities{Parity: r.scheme.Parity, DeltaParity: r.scheme.DeltaParity}
}

// Target returns how n should be stored. For many files, a Resolver is quicker.
func (r *Rules) Target(tx *meta.Tx, n *meta.Inode) Target { return r.Resolver(tx).Target(n) }

// Class returns the class of a file's bytes in one tier.
func (r *Rules) Class(t Target, tier meta.Tier) meta.Class {
	in := t.In(r.Parities())
	switch {
	case tier != meta.Delta && t.Parity.Set:
		return meta.Class{Tier: tier, Pinned: true, Parity: uint8(in.Parity)}
	case tier == meta.Delta && (t.DeltaParity.Set || in.DeltaParity != r.scheme.DeltaParity):
		return meta.Class{Tier: tier, Pinned: true, Parity: uint8(in.DeltaParity)}
	}
	return meta.Class{Tier: tier}
}

// Landing returns the class in which a file's new bytes are first stored: cold, and never below the pool's parity.
func (r *Rules) Landing(t Target) meta.Class {
	if t.Parity.Or(-1) >= r.scheme.Parity {
		return r.Class(t, meta.Cold)
	}
	return meta.Class{Tier: meta.Cold}
}

// MayStay reports whether new bytes are known to land in the class where they belong.
func (r *Rules) MayStay(n *meta.Inode, t Target) bool {
	return n.Flags&meta.NotVideo != 0 && !t.Heated && t.Temperature != policy.Hot && t.Placement != policy.Home &&
		r.Landing(t) == r.Class(t, meta.Cold)
}

// Misplaced reports whether a file may not be stored as it should be. It does not look far into a large one.
func (r *Rules) Misplaced(tx *meta.Tx, n *meta.Inode, t Target) bool {
	const mostExtents = 256
	if v := tx.Video(n); v != nil && (v.Reason == ReasonExact && !t.Exact || v.Reason == "" && t.Exact) {
		return true
	} else if temperature(tx, n, t, true) != n.Flags&temperatureFlags {
		return true
	}
	plain := r.Class(t, meta.Cold)
	if t.Heated {
		plain.Tier = meta.Hot
	}
	seen := 0
	for e := range tx.Extents(n, 0, n.Mapped) {
		seen++
		l := tx.Locate(e)
		isKey := l.DataIn.Class == r.Class(t, meta.Key) && !t.Exact
		switch {
		case seen > mostExtents,
			e.Kind == meta.Plain && l.DataIn.Class != plain && !isKey,
			e.Kind == meta.Split && (!isKey || l.DeltaIn.Class != r.Class(t, meta.Delta)):
			return true
		}
	}
	return false
}

// StrongEnough returns a test of whether an extent, as it is stored, has the protection that n should have.
func (r *Rules) StrongEnough(tx *meta.Tx, n *meta.Inode) func(meta.Extent) bool {
	if !tx.HasPolicies() {
		return func(meta.Extent) bool { return true }
	}
	t := r.Target(tx, n)
	want := t.In(r.Parities())
	return func(e meta.Extent) bool {
		l := tx.Locate(e)
		switch e.Kind {
		case meta.Plain:
			return r.Tolerance(l.DataIn.Class) >= want.Parity
		case meta.Split:
			return !t.Exact && len(t.KeyRanges) == 0 &&
				r.Tolerance(l.DataIn.Class) >= want.Parity && r.Tolerance(l.DeltaIn.Class) >= want.DeltaParity
		}
		return true
	}
}

// Underprotected reports whether some of a file's bytes are in a weaker class than its policy asks for.
func (r *Rules) Underprotected(tx *meta.Tx, n *meta.Inode) bool {
	strongEnough := r.StrongEnough(tx, n)
	for e := range tx.Extents(n, 0, n.Mapped) {
		if !strongEnough(e) {
			return true
		}
	}
	return false
}

// MayDiffer reports whether bytes that are in the right class for a file may be in the wrong one for its clone.
func MayDiffer(tx *meta.Tx, source, clone *meta.Inode) bool {
	_, unsettled := tx.Job(source.Ino)
	return unsettled || (source.Flags|clone.Flags)&meta.Heated != 0 || tx.HasPolicies()
}

// IsVideo reports whether the last scan found frames that could be split off.
func IsVideo(tx *meta.Tx, n *meta.Inode) bool {
	v := tx.Video(n)
	return v != nil && (v.Reason == "" || v.Reason == ReasonExact)
}
