package plan

import (
	"fmt"

	"github.com/apprfs/apprfs/coder"
)

const (
	// maxExtraSpace is the most that groups may cost over spread to be recommended.
	maxExtraSpace = 0.10
	// minLayoutFill is how much of the pool must keep to the groups for their odds to mean much.
	minLayoutFill = 0.90
)

// recommend weighs the report's spread pool against every way to group the
// disks. Groups usually survive a failure past the parity, which spread never
// does, but their stripes are narrower and so cost more space.
func (r *Report) recommend(q Request, s coder.Scheme) {
	spread, layouts := r.Pool, []coder.Layout{coder.Even, coder.Uneven}
	for s.Groups = 2; s.Groups <= r.Disks; s.Groups++ {
		for _, s.Layout = range layouts {
			if !s.Fits(r.Disks) {
				continue
			}
			if p := r.costs(s); p.Overhead > spread.Overhead*(1+maxExtraSpace) || p.LayoutFill < minLayoutFill {
				continue
			}
			if p := r.pool(s); p.Loss.Delta < r.Loss.Delta {
				r.Pool = p
			}
		}
	}

	s.Layout, s.Groups = coder.Even, r.Groups
	if r.Layout == coder.Spread {
		s.Groups = q.bestGroups(s, r.Disks)
	} else {
		r.Alternatives = append(r.Alternatives, spread)
	}
	if s.Groups == 0 {
		r.Reason = "these disks do not divide into equal groups, and spread fits any number"
		return
	}
	for _, s.Layout = range layouts {
		if s.Layout != r.Layout {
			r.Alternatives = append(r.Alternatives, r.pool(s))
		}
	}
	switch extra := r.costs(s).Overhead/spread.Overhead - 1; {
	case r.Layout != coder.Spread:
		r.Reason = fmt.Sprintf("%d groups often survive more failures than spread, in %.0f%% of its space", s.Groups, 100*(1+extra))
	case extra > maxExtraSpace:
		r.Reason = fmt.Sprintf("%d groups, the best fit for this key share, would take %.0f%% more space", s.Groups, 100*extra)
	default:
		r.Reason = "groups would gain little at this key share and reliability"
	}
}
