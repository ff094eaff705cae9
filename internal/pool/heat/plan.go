package heat

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Policy is a rule for which files are hot.
type Policy uint8

// The policies.
const (
	// Share is HFBT's: the most used files, up to a share of all bytes.
	Share Policy = iota
	// Volume is ASBRE's: a bounded table of the files whose size times frequency passes a threshold.
	Volume
	// Off leaves only the pinned files hot.
	Off
)

var policyNames = []string{"share", "volume", "off"}

func (p Policy) String() string { return policyNames[p] }

// ParsePolicy is the reverse of String.
func ParsePolicy(name string) (Policy, error) {
	i := slices.Index(policyNames, strings.ToLower(strings.TrimSpace(name)))
	if i < 0 {
		return 0, fmt.Errorf("there is no heat policy %q; choose share, volume or off", name)
	}
	return Policy(i), nil
}

// One slice moves at most so much each way. The first file may be of any size.
const (
	MaxMoves     = 4096
	MaxMoveBytes = 16 << 30
)

// File is a file that is hot, or might become so.
type File struct {
	ID   ID
	Size int64
	Reading
	Hot bool
	// Pinned files are hot whenever there is room, outside any share or table.
	Pinned bool
}

// Space describes the pool, in bytes before parity.
type Space struct {
	// Stored is all that its files hold.
	Stored int64
	// Room is how much more may become hot. If negative, that much must cool.
	Room int64
}

// Moves are the outcome of a slice, the most pressing first.
type Moves struct{ Heat, Cool []File }

// Planner applies a policy, slice after slice.
type Planner struct {
	Policy Policy
	// Share is the part of all bytes that the Share policy makes hot.
	Share float64
	// Threshold and TableSize are the Volume policy's w, in bytes a slice, and its number of files.
	Threshold int64
	TableSize int

	round  int
	cooled map[ID]int // the round in which each file that left lately did so
}

// Plan returns the moves at a slice's end. Files must include all that are hot.
func (p *Planner) Plan(files []File, space Space) Moves {
	p.round++
	maps.DeleteFunc(p.cooled, func(_ ID, round int) bool { return p.round-round > probation })
	files = ranked(files)
	free := slices.DeleteFunc(slices.Clone(files), func(f File) bool {
		return f.Pinned || f.Frequency < Leave || !f.Hot && f.Frequency <= Enter
	})
	chosen := map[ID]bool{}
	switch p.Policy {
	case Share:
		chosen = p.byShare(free, space.Stored)
	case Volume:
		chosen = p.byVolume(free)
	}
	moves := limit(files, chosen, space.Room)
	if p.cooled == nil {
		p.cooled = map[ID]int{}
	}
	for _, f := range moves.Cool {
		p.cooled[f.ID] = p.round
	}
	return moves
}

// GiveWay returns the hot files that matter least, enough of them to make up for a negative room.
func GiveWay(files []File, room int64) (cool []File) {
	for _, f := range slices.Backward(ranked(files)) {
		if f.Hot && room < 0 {
			cool = append(cool, f)
			room += f.Size
		}
	}
	return cool
}

// tenure is the lead that a file needs over a hot one to take its place, so that near equals do not swap.
const tenure = 1.5

// ranked sorts a copy of files, the most deserving first.
func ranked(files []File) []File {
	rank := func(f File) float64 {
		switch {
		case f.Pinned:
			return 1e9 + f.Frequency
		case f.Hot:
			return tenure * f.Frequency
		}
		return f.Frequency
	}
	return slices.SortedFunc(slices.Values(files), func(a, b File) int {
		return cmp.Or(cmp.Compare(rank(b), rank(a)), cmp.Compare(b.ID, a.ID))
	})
}

// byShare passes over a file that does not fit, so that one huge file does not keep all below it cold.
func (p *Planner) byShare(files []File, stored int64) map[ID]bool {
	chosen, left := map[ID]bool{}, int64(p.Share*float64(stored))
	for _, f := range files {
		if f.Size <= left {
			chosen[f.ID] = true
			left -= f.Size
		}
	}
	return chosen
}

// allowance bounds the moves in one direction.
type allowance struct{ files, bytes int64 }

func (a *allowance) take(size int64) bool {
	if a.files == MaxMoves || a.files > 0 && a.bytes+size > MaxMoveBytes {
		return false
	}
	a.files++
	a.bytes += size
	return true
}

// limit turns a choice among ranked files into the moves that a slice and the room allow.
func limit(files []File, chosen map[ID]bool, room int64) (m Moves) {
	var up, down allowance
	behind, cramped := false, room < 0
	for _, f := range slices.Backward(files) {
		if !f.Hot || f.Pinned || chosen[f.ID] {
			continue
		} else if down.take(f.Size) {
			m.Cool = append(m.Cool, f)
			room += f.Size
		} else {
			behind = true
		}
	}
	for _, f := range files {
		// While files wait to cool, newcomers would overfill the share or the table.
		if !f.Hot && !cramped && (f.Pinned || chosen[f.ID] && !behind) && f.Size <= room && up.take(f.Size) {
			m.Heat = append(m.Heat, f)
			room -= f.Size
		}
	}
	return m
}
