package control

import (
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/internal/tend/census"
)

// Loss is the worst that the loss of a failure domain would cost.
type Loss string

// The losses.
const (
	LosesNothing Loss = "nothing"
	LosesFrames  Loss = "frames"
	LosesFiles   Loss = "files"
)

// Domain is disks that fail together.
type Domain struct {
	Name  string `json:"name"`
	Disks int    `json:"disks"`
	Loss  Loss   `json:"loss"`
	// The data in the stripes that would be past parity: those of the delta tier, and the others.
	FrameBytes int64 `json:"frame_bytes"`
	FileBytes  int64 `json:"file_bytes"`
}

// describeDomains lists those with a disk that is present, as far as they have been counted.
func describeDomains(all []Disk, exposures map[string]census.Exposure) []Domain {
	domains := []Domain{}
	for _, d := range all {
		e, counted := exposures[d.Domain]
		if i := slices.IndexFunc(domains, func(o Domain) bool { return o.Name == d.Domain }); !counted || d.State == Missing {
			continue
		} else if i >= 0 {
			domains[i].Disks++
			continue
		}
		domain := Domain{Name: d.Domain, Disks: 1, Loss: LosesNothing, FrameBytes: e.FrameBytes, FileBytes: e.FileBytes}
		if e.Files {
			domain.Loss = LosesFiles
		} else if e.Frames {
			domain.Loss = LosesFrames
		}
		domains = append(domains, domain)
	}
	return domains
}

// Cost puts the loss in words.
func (d Domain) Cost() string {
	upTo := func(bytes int64) string {
		if bytes == 0 {
			return ""
		}
		return " (up to " + humanize.IBytes(uint64(bytes)) + ")"
	}
	switch d.Loss {
	case LosesFiles:
		return "files" + upTo(d.FileBytes+d.FrameBytes)
	case LosesFrames:
		return "video frames" + upTo(d.FrameBytes) + ", but no other data"
	}
	return "nothing"
}

// SharedDomains returns those of more than one disk.
func (s Status) SharedDomains() []Domain {
	return slices.DeleteFunc(slices.Clone(s.Domains), func(d Domain) bool { return d.Disks < 2 })
}
