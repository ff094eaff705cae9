package coder

import (
	"fmt"
	"strings"
)

const (
	maxDisks     = 255
	maxGroupData = maxArrayData
	maxParity    = maxShards - maxGroupData
	// maxLRCParity keeps the patterns that Survival must try for LRC few.
	maxLRCParity = 4
)

// Check returns an error if s does not fit its code or that many disks. The
// error names the nearest parameters that do, as flags of the apprfs command.
func (s Scheme) Check(disks int) error {
	if disks < 1 || disks > maxDisks {
		return fmt.Errorf("a pool has 1 to %d disks, not %d", maxDisks, disks)
	}
	fault := s.fault(disks)
	if fault == "" {
		return nil
	}
	advice := fmt.Sprintf("the nearest fit for %s is %s", countDisks(disks), s.nearest(disks).Flags())
	if counts := s.nearestDisks(disks); len(counts) > 0 {
		advice += fmt.Sprintf(", or keep these settings and use %s disks", strings.Join(counts, " or "))
	}
	return fmt.Errorf("%s; %s", fault, advice)
}

// Fits reports whether Check would pass, without the cost of its advice.
func (s Scheme) Fits(disks int) bool { return s.fault(disks) == "" }

// fault says why s does not fit, or returns "".
func (s Scheme) fault(disks int) string {
	switch {
	case disks < 1 || disks > maxDisks:
		return "the number of disks is out of range"
	case !s.Kind.known():
		return fmt.Sprintf("%v is unknown", s.Kind)
	case s.Layout > Uneven:
		return fmt.Sprintf("%v is unknown", s.Layout)
	case s.Parity < 0 || s.DeltaParity < 0:
		return "parity cannot be negative"
	case s.DeltaParity > s.Parity:
		return fmt.Sprintf("delta parity %d is more than parity %d", s.DeltaParity, s.Parity)
	case s.Kind == STAR && s.Parity > 3:
		return "star has at most 3 parities"
	case s.Kind == TIP && (s.Parity != 3 || s.DeltaParity != 1 && s.DeltaParity != 3):
		return "tip needs parity 3, and delta parity 1 or 3"
	case s.Kind == LRC && (s.DeltaParity < 1 || s.Parity > maxLRCParity):
		return fmt.Sprintf("lrc needs parity and delta parity from 1 to %d", maxLRCParity)
	case s.Parity > maxParity:
		return fmt.Sprintf("parity is at most %d", maxParity)
	case s.Parity >= disks:
		return fmt.Sprintf("parity %d needs at least %d disks", s.Parity, s.Parity+1)
	case s.Layout == Spread && s.Groups != 0:
		return "the spread layout has no groups"
	case s.Layout == Spread:
		return ""
	}
	return s.groupFault(disks)
}

func (s Scheme) groupFault(disks int) string {
	globals := s.Parity - s.DeltaParity
	switch grouped := disks - globals; {
	case s.Kind == Copies:
		return "copies need the spread layout"
	case s.Layout == Even && s.Groups < 1:
		return "the even layout needs a number of groups"
	case s.Layout == Uneven && s.Groups < 2:
		return "the uneven layout needs at least 2 groups"
	case grouped/s.Groups <= s.DeltaParity:
		return fmt.Sprintf("%s are too few for %d groups of at least %d, and %d for global parity",
			countDisks(disks), s.Groups, s.DeltaParity+1, globals)
	case grouped%s.Groups != 0:
		return fmt.Sprintf("%s, less %d for global parity, do not divide into %d equal groups",
			countDisks(disks), globals, s.Groups)
	case s.fill(grouped/s.Groups, s.DeltaParity).Data > maxGroupData:
		return fmt.Sprintf("a group has at most %d data disks", maxGroupData)
	}
	return ""
}

// nearest returns a scheme that fits. It gives up the number of groups before
// the layout, and the code before any protection that the disks can give.
func (s Scheme) nearest(disks int) Scheme {
	s.Parity = min(max(s.Parity, 0), maxParity, disks-1)
	s.DeltaParity = min(max(s.DeltaParity, 0), s.Parity)
	spread := s.nearestSpread(disks)
	if s.Layout != Even && s.Layout != Uneven {
		return spread
	}
	asked := min(s.Groups, disks)
	if asked < 1 {
		asked = 5 // a fifth of a typical video is key data
	}
	grouped := spread
	grouped.Layout = s.Layout
	for step := range disks {
		for _, grouped.Groups = range []int{asked - step, asked + step} {
			// One group is a layout in name only.
			if (grouped.Groups > 1 || asked == 1) && grouped.Fits(disks) {
				return grouped
			}
		}
	}
	return spread
}

func (s Scheme) nearestSpread(disks int) Scheme {
	s.Layout, s.Groups = Spread, 0
	raised := s
	switch s.Kind {
	case TIP:
		raised.Parity = max(s.Parity, 3)
		raised.DeltaParity = s.DeltaParity | 1
	case LRC:
		raised.Parity, raised.DeltaParity = max(s.Parity, 1), max(s.DeltaParity, 1)
	}
	if raised.Fits(disks) {
		return raised
	}
	s.Kind = RS
	return s
}

// nearestDisks returns the closest numbers of disks, below and above, that s fits.
func (s Scheme) nearestDisks(disks int) []string {
	var counts []string
	for _, step := range []int{-1, 1} {
		for n := disks + step; n >= 1 && n <= maxDisks; n += step {
			if s.Fits(n) {
				counts = append(counts, fmt.Sprint(n))
				break
			}
		}
	}
	return counts
}

// Flags returns the flags of the apprfs command that select s.
func (s Scheme) Flags() string {
	layout := s.Layout.String()
	if s.Layout != Spread {
		layout += fmt.Sprintf(" --groups %d", s.Groups)
	}
	return fmt.Sprintf("--code %v --layout %s --parity %d --delta-parity %d", s.Kind, layout, s.Parity, s.DeltaParity)
}

func countDisks(n int) string {
	if n == 1 {
		return "1 disk"
	}
	return fmt.Sprintf("%d disks", n)
}
