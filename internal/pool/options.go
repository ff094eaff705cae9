package pool

import (
	"cmp"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Creation says whether Open may make a new pool.
type Creation uint8

// The choices.
const (
	Never Creation = iota
	IfBlank
	Always
)

// Options configure Open. The zero value of each but Paths and Log is its default.
type Options struct {
	// Paths are the disks, resolved, in any order.
	Paths  []string
	Create Creation
	Wish   Wish
	Settings
	// Domains names the failure domains of disks, to be stored in the pool.
	Domains []members.Domain
	// StateRoot holds one state directory for each pool. With "" the index is kept in memory.
	StateRoot string
	// OtherRoots are further places where this machine may remember pools.
	OtherRoots      []string
	ReadOnly, Force bool
	// NoConceal gives errors in place of stand-in frames.
	NoConceal bool
	Memory    int64
	Log       logrus.FieldLogger
	// Rebuilding is called now and then while the index is being rebuilt.
	Rebuilding func()

	// Tests and benchmarks set the rest.
	Open           disks.Opener
	Deadline       time.Duration
	BlindPlacement bool
	// Format is that of a new pool.
	Format meta.Format
	// Manual leaves commits and reclaiming to the caller.
	Manual bool
}

func (o *Options) fillDefaults() {
	o.Memory, o.Deadline = cmp.Or(o.Memory, DefaultMemory), cmp.Or(o.Deadline, disks.DefaultDeadline)
	o.Format = cmp.Or(o.Format, disks.Format)
	if o.Open == nil {
		o.Open = disks.OpenAny
	}
}

// Wish is the parts of a scheme that the user asked for.
type Wish struct {
	Code                        *coder.Kind
	Layout                      *coder.Layout
	Groups, Parity, DeltaParity *int
}

func (w Wish) over(s coder.Scheme) coder.Scheme {
	grant(&s.Kind, w.Code)
	grant(&s.Layout, w.Layout)
	if s.Layout == coder.Spread {
		s.Groups = 0
	}
	grant(&s.Groups, w.Groups)
	grant(&s.Parity, w.Parity)
	s.DeltaParity = min(s.DeltaParity, s.Parity)
	if s.DeltaParity == 0 && w.Parity != nil {
		s.DeltaParity = min(1, s.Parity)
	}
	grant(&s.DeltaParity, w.DeltaParity)
	return s
}

func grant[T any](value, wish *T) {
	if wish != nil {
		*value = *wish
	}
}
