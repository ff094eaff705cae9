package census

import (
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Exposure is what would be past parity if a failure domain were lost, beyond what is so already.
type Exposure struct {
	// Frames stands for the delta tier, and Files for the others.
	Frames, Files         bool
	FrameBytes, FileBytes int64
}

type domainSurvey struct {
	of        map[*disks.Disk]string
	sizes     map[string]int
	exposures map[string]Exposure
}

func surveyDomains(all []members.Status) domainSurvey {
	s := domainSurvey{map[*disks.Disk]string{}, map[string]int{}, map[string]Exposure{}}
	for _, m := range all {
		if m.Disk.Readable() {
			s.of[m.Disk] = m.Disk.Domain()
			s.sizes[s.of[m.Disk]]++
		}
	}
	for name := range s.sizes {
		s.exposures[name] = Exposure{Files: len(s.sizes) == 1} // the journal would go too
	}
	return s
}

func (s domainSurvey) count(health stripe.Health, margin int, tier meta.Tier, live int64) {
	for name, size := range s.sizes {
		if margin < 0 || size <= margin || health.Without(func(d *disks.Disk) bool { return s.of[d] == name }).Margin() >= 0 {
			continue
		}
		e := s.exposures[name]
		if tier == meta.Delta {
			e.Frames = true
			e.FrameBytes += live
		} else {
			e.Files = true
			e.FileBytes += live
		}
		s.exposures[name] = e
	}
}
