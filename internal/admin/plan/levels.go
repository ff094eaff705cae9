package plan

import (
	"fmt"
	"math"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/coder"
)

// fullAt is the share of the disks that is in use when spare parity starts to be given back.
const fullAt = 0.96

// Level is one step of spare parity: everything is exact through so many dead disks, up to so much data.
type Level struct {
	ExactThrough int     `json:"exact_through"`
	UsableDisks  float64 `json:"usable_disks"`
	UsableBytes  float64 `json:"usable_bytes,omitempty"`
	// OfRAID6 is the data as a share of what RAID-6 holds on the same disks.
	OfRAID6 float64 `json:"share_of_raid6,omitempty"`
}

func (r *Report) levels(s coder.Scheme) (levels []Level) {
	floor := s.DeltaParity
	if s.Kind != coder.RS || floor >= s.Parity {
		return nil
	}
	for level := s.Parity; level >= floor; level-- {
		at := coder.Scheme{Kind: coder.RS, Parity: s.Parity, DeltaParity: level}
		l := Level{ExactThrough: level, UsableDisks: float64(r.Disks) / r.costs(at).Overhead}
		if level > floor {
			l.UsableDisks *= fullAt
		}
		l.UsableBytes = math.Floor(l.UsableDisks * float64(r.DiskBytes))
		if r.Disks > 2 {
			l.OfRAID6 = l.UsableDisks / float64(r.Disks-2)
		}
		levels = append(levels, l)
	}
	return levels
}

func (r *Report) writeLevels(b *strings.Builder) {
	if len(r.Levels) == 0 {
		return
	}
	b.WriteString("\nWith spare parity, in the layout spread, free room buys more:\n\n")
	var lines [][]string
	for _, l := range r.Levels {
		data := fmt.Sprintf("%.1f disks", l.UsableDisks)
		if r.DiskBytes > 0 {
			data = humanize.SIWithDigits(l.UsableBytes, 1, "B")
		}
		lines = append(lines, []string{fmt.Sprint(l.ExactThrough), data, fmt.Sprintf("%.0f%%", 100*l.OfRAID6)})
	}
	writeTable(b, []string{"dead disks with everything exact", "while it holds up to", "of RAID-6's capacity"}, lines)
	b.WriteString("\nSketches take about 3% of that. The other figures here are for a full pool.\n")
}
