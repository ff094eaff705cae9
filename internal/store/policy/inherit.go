package policy

import (
	"cmp"
	"errors"
	"fmt"
)

// Parities are the lost disks that most bytes survive, and that non-key video frames do.
type Parities struct {
	Parity      int `json:"parity"`
	DeltaParity int `json:"delta_parity"`
}

// Under returns what holds where p is set below outer. What p leaves unsaid is inherited, so that marking a
// folder cold does not undo an exact above it.
func (p Policy) Under(outer Settings) Settings {
	s := p.Settings
	if p.Auto {
		return s
	}
	if !s.Exact && !s.DeltaParity.Set {
		s.Exact, s.DeltaParity = outer.Exact, outer.DeltaParity
	}
	s.Temperature, s.Parity = cmp.Or(s.Temperature, outer.Temperature), cmp.Or(s.Parity, outer.Parity)
	s.Placement = cmp.Or(s.Placement, outer.Placement)
	if p.Placement == Home && s.Temperature == Hot {
		s.Temperature = Follow
	}
	return s.hotOverHome()
}

// hotOverHome settles the one pair that cannot both hold.
func (s Settings) hotOverHome() Settings {
	if s.Temperature == Hot && s.Placement == Home {
		s.Placement = AsThePool
	}
	return s
}

// In returns the parities that the settings give in a pool.
func (s Settings) In(pool Parities) Parities {
	parity := s.Parity.Or(pool.Parity)
	if s.Exact {
		return Parities{parity, parity}
	}
	return Parities{parity, min(parity, s.DeltaParity.Or(pool.DeltaParity))}
}

// Strongest returns settings that give all that either does, for a file with a name under each.
func Strongest(a, b Settings, pool Parities) Settings {
	s := Settings{Exact: a.Exact || b.Exact, Temperature: max(a.Temperature, b.Temperature), Placement: max(a.Placement, b.Placement)}.hotOverHome()
	inA, inB := a.In(pool), b.In(pool)
	if n := max(inA.Parity, inB.Parity); a.Parity.Set || b.Parity.Set {
		s.Parity = Count{true, n}
	}
	if n := max(inA.DeltaParity, inB.DeltaParity); !s.Exact && (a.DeltaParity.Set || b.DeltaParity.Set) {
		s.DeltaParity = Count{true, n}
	}
	return s
}

// Place is where a policy is to be set.
type Place struct {
	// MaxParity is the most that the pool's disks can hold.
	MaxParity int `json:"max_parity"`
	// InheritedParity holds unless the policy says otherwise, and PoolParity if it says auto.
	InheritedParity int  `json:"inherited_parity"`
	PoolParity      int  `json:"pool_parity"`
	Directory       bool `json:"directory"`
	// Format1 and FixedLayout are the reasons why a pool may have no home disks.
	Format1     bool `json:"format_1,omitempty"`
	FixedLayout bool `json:"fixed_layout,omitempty"`
}

// Check refuses a policy that cannot hold at a place.
func (p Policy) Check(at Place) error {
	parity := p.Parity.Or(at.InheritedParity)
	if p.Auto {
		parity = p.Parity.Or(at.PoolParity)
	}
	switch {
	case p.Parity.Or(0) > at.MaxParity:
		return fmt.Errorf("this pool's disks cannot hold parity=%d; choose from 0 to %d", p.Parity.N, at.MaxParity)
	case p.DeltaParity.Or(0) > parity:
		return fmt.Errorf("delta-parity=%d is more than the parity; choose from 0 to %d, or raise parity too, up to %d",
			p.DeltaParity.N, parity, at.MaxParity)
	case p.Placement != AsThePool && at.Format1:
		return errors.New("home and striped need format 2, and this pool has format 1; run: apprfs upgrade MOUNTPOINT")
	case p.Placement == Home && at.FixedLayout:
		return errors.New("home disks need the code rs and the layout spread")
	case len(p.Key) > 0 && at.Directory:
		return errors.New("key ranges belong to one video; set them on the file")
	}
	return nil
}

// Protection is what a file or directory is due.
type Protection struct {
	Parities
	Key []Range `json:"-"`
}

// GivenUp says what is lost by going from one protection to another, a sentence for each loss.
func GivenUp(before, after Protection) (losses []string) {
	survive := func(n, was int) string {
		return fmt.Sprintf("the loss of %s instead of %d", disks(n), was)
	}
	if after.Parity < before.Parity {
		losses = append(losses, "files will survive "+survive(after.Parity, before.Parity)+"; past that, data is lost")
	}
	if after.DeltaParity < before.DeltaParity {
		losses = append(losses, "videos will stay exact through "+survive(after.DeltaParity, before.DeltaParity)+"; past that, frames are lost")
	}
	for _, r := range before.Key {
		if !Covers(after.Key, r) && after.DeltaParity < before.Parity {
			return append(losses, "frames in ranges that are no longer key will survive "+survive(after.DeltaParity, before.Parity))
		}
	}
	return losses
}

func disks(n int) string {
	switch n {
	case 0:
		return "no disk"
	case 1:
		return "1 disk"
	}
	return fmt.Sprint(n, " disks")
}

// Covers reports whether merged ranges hold all of r.
func Covers(merged []Range, r Range) bool {
	for _, m := range merged {
		if m.First <= r.First && r.Last <= m.Last {
			return true
		}
	}
	return false
}
