// Package plan tells what a pool would cost and survive before its disks are
// bought. Its figures come from the coder.Scheme that the pool would use.
package plan

import (
	"fmt"
	"math"

	"github.com/apprfs/apprfs/coder"
)

// DefaultReliability is about a hard disk's chance of lasting a year.
const DefaultReliability = 0.99

const (
	maxDisks        = 255
	defaultDisks    = 8
	typicalKeyShare = 0.2
)

// Request is what the user has settled on. The planner chooses what is nil.
type Request struct {
	Kind                coder.Kind
	Layout              *coder.Layout
	Groups              *int
	Parity, DeltaParity *int
	Disks               *int
	Data                *int // data shards in a key stripe
	KeyShare            *float64
	Scan                *Survey // a measured key share
	Reliability         float64 // the chance that one disk lasts the period of interest
	DiskSize            uint64  // in bytes; 0 if unknown
}

func or[T any](given *T, otherwise T) T {
	if given != nil {
		return *given
	}
	return otherwise
}

func (q Request) check() error {
	for _, count := range []struct {
		flag  string
		value *int
		least int
	}{
		{"disks", q.Disks, 1}, {"data", q.Data, 1}, {"groups", q.Groups, 0},
		{"parity", q.Parity, 0}, {"delta-parity", q.DeltaParity, 0},
	} {
		if n := or(count.value, count.least); n < count.least || n > maxDisks {
			return fmt.Errorf("--%s must be from %d to %d, not %d", count.flag, count.least, maxDisks, n)
		}
	}
	// These comparisons refuse NaN too.
	if share := or(q.KeyShare, 0); !(share >= 0 && share <= 1) {
		return fmt.Errorf("--key-share must be from 0 to 1, such as 0.2 for a fifth, not %v", share)
	}
	if !(q.Reliability >= 0 && q.Reliability <= 1) {
		return fmt.Errorf("--reliability must be from 0 to 1, such as 0.99, not %v", q.Reliability)
	}
	return nil
}

// keyShare returns the share that was measured or stated, or else the one that the groups are sized for.
func (q Request) keyShare() float64 {
	switch groups := or(q.Groups, 0); {
	case q.Scan != nil:
		return q.Scan.KeyShare
	case q.KeyShare != nil:
		return *q.KeyShare
	case groups > 0:
		return 1 / float64(groups)
	}
	return typicalKeyShare
}

// scheme returns what was asked for, with a pool's default parities for that many disks.
func (q Request) scheme(disks int) coder.Scheme {
	s := coder.Scheme{Kind: q.Kind, Groups: or(q.Groups, 0), Parity: or(q.Parity, coder.DefaultScheme(disks).Parity)}
	s.DeltaParity = or(q.DeltaParity, min(s.Parity, 1))
	if s.Groups > 0 {
		s.Layout = coder.Even
	}
	s.Layout = or(q.Layout, s.Layout)
	return s
}

// resolve returns the pool that q describes, which fits.
func (q Request) resolve() (coder.Scheme, int, error) {
	if q.Data != nil && q.Disks == nil {
		return q.resolveData()
	}
	disks := or(q.Disks, defaultDisks)
	s := q.scheme(disks)
	if s.Layout != coder.Spread && q.Groups == nil {
		s.Groups = q.bestGroups(s, disks)
	}
	if err := s.Check(disks); err != nil {
		return s, 0, err
	}
	if data := stripeSpec(s, coder.Key, disks).Data; or(q.Data, data) != data {
		return s, 0, fmt.Errorf("%d disks give --data %d, not %d; leave out one of --disks and --data", disks, data, *q.Data)
	}
	return s, disks, nil
}

// resolveData finds the number of disks that gives stripes of the width asked for.
func (q Request) resolveData() (coder.Scheme, int, error) {
	s, want := q.scheme(maxDisks), *q.Data
	if s.Layout != coder.Spread && q.Groups == nil {
		s.Groups = idealGroups(q.keyShare())
	}
	found, widest := 0, 0
	for disks := 1; disks <= maxDisks; disks++ {
		if !s.Fits(disks) {
			continue
		}
		spec := stripeSpec(s, coder.Key, disks)
		widest = max(widest, spec.Data)
		// The last match is the one in which LRC has its second group.
		if spec.Data == want && (s.Layout != coder.Spread || spec.Shards() == disks) {
			found = disks
		}
	}
	needed := max(s.Groups, 1)*(want+s.DeltaParity) + s.Parity - s.DeltaParity
	switch {
	case found > 0:
		return s, found, nil
	case widest == 0 && needed <= maxDisks:
		return s, 0, s.Check(needed)
	case widest == 0:
		return s, 0, fmt.Errorf("these settings need %d disks, and a pool has at most %d; use fewer groups or parities", needed, maxDisks)
	}
	reason := fmt.Sprintf("a pool has at most %d disks, and a group at most 32 for data", maxDisks)
	if s.Layout == coder.Spread {
		reason = fmt.Sprintf("a spread stripe has at most %d data shards, however many disks there are", widest)
	}
	return s, 0, fmt.Errorf("--data %d does not fit: %s; the nearest is --data %d", want, reason, widest)
}

// idealGroups returns the h that the key share calls for, given disks enough.
func idealGroups(share float64) int {
	const most = 25 // few videos are less than 4% key data
	return int(math.Round(min(max(1/share, 2), most)))
}

// bestGroups returns the number of groups that fits and is sized nearest to the key share, or 0.
func (q Request) bestGroups(s coder.Scheme, disks int) int {
	best, least := 0, math.Inf(1)
	for s.Groups = 2; s.Groups <= disks; s.Groups++ {
		if !s.Fits(disks) {
			continue
		}
		distance := math.Abs(1/float64(s.Groups) - q.keyShare())
		switch data := stripeSpec(s, coder.Key, disks).Data; {
		case or(q.Data, data) != data:
			distance += 2
		case data == 1: // mere copies, a last resort
			distance++
		}
		if distance < least {
			best, least = s.Groups, distance
		}
	}
	return best
}
