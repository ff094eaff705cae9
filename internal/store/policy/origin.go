package policy

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// User is a user id.
type User uint32

const (
	// Root may weaken anything.
	Root User = 0
	// Nobody is the id that Linux gives to no user.
	Nobody User = math.MaxUint32
)

// maxFloors bounds an Origin, however many users move a directory.
const maxFloors = 8

// Floor is what a directory handed down before a user weakened it, by a change of policy or by moving it. It still
// holds for the files that this user neither owns nor could delete.
type Floor struct {
	Against User
	Settings
}

// Origin records who is behind the protection at one file or directory.
type Origin struct {
	// Setter set the policy whose text is Policy. An older release changes a policy and not its Origin, so the
	// setter counts only while the text matches.
	Setter User
	Policy string
	Floors []Floor
}

// Keep adds a floor.
func (o *Origin) Keep(floor Floor, pool Parities) {
	at := slices.IndexFunc(o.Floors, func(f Floor) bool { return f.Against == floor.Against })
	if at < 0 && len(o.Floors) < maxFloors {
		o.Floors = append(o.Floors, floor)
		return
	}
	if at < 0 {
		// Two users share the last floor, which then yields to neither.
		at = maxFloors - 1
		o.Floors[at].Against = Nobody
	}
	o.Floors[at].Settings = o.Floors[at].Raised(floor.Settings, pool)
}

// String returns a line "set USER POLICY" if there is a policy, and a line "floor USER POLICY" for each floor.
func (o Origin) String() string {
	var text strings.Builder
	if o.Policy != "" {
		fmt.Fprintf(&text, "set %d %s\n", o.Setter, o.Policy)
	}
	for _, f := range o.Floors {
		fmt.Fprintf(&text, "floor %d %s\n", f.Against, Policy{Settings: f.Settings})
	}
	return text.String()
}

// ParseOrigin reads what String returns, and passes over lines that it does not know.
func ParseOrigin(text string) (o Origin) {
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) != 3 {
			continue
		}
		user, badUser := strconv.ParseUint(fields[1], 10, 32)
		p, badPolicy := Parse(fields[2])
		switch {
		case badUser != nil || badPolicy != nil:
		case fields[0] == "set":
			o.Setter = User(user)
			o.Policy = p.String()
		case fields[0] == "floor":
			o.Floors = append(o.Floors, Floor{User(user), p.Settings})
		}
	}
	return o
}

// Raised returns s with whatever is stronger in other. Where other adds nothing the result is s itself, so that no
// data is rewritten.
func (s Settings) Raised(other Settings, pool Parities) Settings {
	wanted := other.In(pool)
	if wanted.Parity > s.In(pool).Parity {
		s.Parity = other.Parity
	}
	if other.Exact {
		s.Exact = true
		s.DeltaParity = Count{}
	} else if wanted.DeltaParity > s.In(pool).DeltaParity {
		s.DeltaParity = other.DeltaParity
	}
	if other.Temperature == Hot {
		s.Temperature = Hot
	}
	return s.hotOverHome()
}

// Below reports whether some bytes survive fewer lost disks under s than under other.
func (s Settings) Below(other Settings, pool Parities) bool {
	has, wanted := s.In(pool), other.In(pool)
	return has.Parity < wanted.Parity || has.DeltaParity < wanted.DeltaParity || other.Exact && !s.Exact
}
