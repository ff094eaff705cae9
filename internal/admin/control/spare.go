package control

import (
	"fmt"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/spare"
)

const spareKept = "the pool is short of room, but gives back no more spare parity while a disk is missing, so writes may be refused; " +
	"reconnect or replace the disk, or delete files"

// SpareStatus is what the pool survives now, and for how long.
type SpareStatus struct {
	SpareParity bool `json:"spare_parity"`
	// SpareBytes is the part of the free room that holds spare parity or the trash.
	SpareBytes int64 `json:"spare_bytes"`
	// ExactThrough is how many more disks may die with every file exact, or -1 if some file is not.
	ExactThrough int `json:"exact_through"`
	// HeadroomBytes is how much more can be stored before that falls. It is 0 at the floor, and while disks are missing.
	HeadroomBytes int64 `json:"headroom_bytes"`
	// Protection says both in one sentence, in a pool with spare parity.
	Protection string `json:"protection,omitempty"`
	// Suggestion names a setting that would make the pool safer.
	Suggestion string `json:"suggestion,omitempty"`
}

// noteSpare needs the tiers. It reports whether spare parity is being kept from writers who need its room.
func (s *Status) noteSpare(p *pool.Pool, job *spare.Job) (kept bool) {
	report, known := job.Report()
	s.SpareParity = p.Rules.HasSpareParity()
	s.SpareBytes = min(s.FreeBytes, p.Ledger.Spare())
	s.ExactThrough = s.Parity
	for i := range s.Tiers {
		tier := &s.Tiers[i]
		isDelta := tier.Name == meta.Delta.String()
		if isDelta && known {
			tier.MayFail = min(tier.MayFail, report.Level) // the count may be older than the last giving back
		}
		if tier.Bytes > 0 || isDelta || tier.Name == meta.Cold.String() {
			s.ExactThrough = min(s.ExactThrough, tier.MayFail)
		}
	}
	if known && s.ExactThrough >= 0 {
		s.describeProtection(report)
	}
	if upgrade, err := p.PlanUpgrade(); err == nil {
		s.Suggestion = suggestUpgrade(upgrade)
	}
	return report.Kept
}

func (s *Status) describeProtection(report spare.Report) {
	s.Protection = "Everything stays exact through " + count(int64(s.ExactThrough), "more dead disk")
	switch {
	case s.ExactThrough < report.Level:
		s.Protection += "."
	case report.Level <= s.DeltaParity:
		s.Protection += ", however full the pool gets."
	default:
		s.HeadroomBytes = min(s.FreeBytes, report.Headroom)
		s.Protection += fmt.Sprintf("; about %s more can be stored before that falls to %d.",
			humanize.IBytes(uint64(s.HeadroomBytes)), s.ExactThrough-1)
	}
}
