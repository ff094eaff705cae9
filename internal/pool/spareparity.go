package pool

import (
	"fmt"
	"strings"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
)

// Switch is an owner's wish for a setting that the pool stores.
type Switch uint8

// Unset leaves a pool as it is, and a new one without. So does Auto, except that it decides for a new pool.
const (
	Unset Switch = iota
	Auto
	On
	Off
)

// Parse reads the value of --spare-parity.
func (s *Switch) Parse(text string) error {
	value, known := map[string]Switch{"auto": Auto, "on": On, "true": On, "off": Off, "false": Off}[strings.ToLower(text)]
	if !known {
		return fmt.Errorf("--spare-parity takes auto, on or off, not %q", text)
	}
	*s = value
	return nil
}

// allowsSpareParity holds where a parity shard can be dropped, and any disk may take a new one.
func allowsSpareParity(s coder.Scheme) bool { return s.Kind == coder.RS && s.Layout == coder.Spread }

func (s Switch) check(scheme coder.Scheme) error {
	if s == On && !allowsSpareParity(scheme) {
		return fmt.Errorf("spare parity needs the code rs and the layout spread, not %v and %v", scheme.Kind, scheme.Layout)
	}
	return nil
}

// decide returns what the pool is to store, which is stored itself if that does not change.
func (s Switch) decide(stored *bool, scheme coder.Scheme, all []*disks.Disk) *bool {
	on := s == On || s == Auto && allowsSpareParity(scheme) && areSeparate(all)
	if s == Unset || stored != nil && *stored == on {
		return stored
	}
	return &on
}

// areSeparate reports whether all disks are local, and no two share a device.
func areSeparate(all []*disks.Disk) bool {
	devices := map[string]bool{}
	for _, d := range all {
		if d.Remote() {
			return false
		}
		devices[d.Place().Device] = true
	}
	return len(devices) == len(all)
}

// WouldGainFromSpareParity reports whether a pool for which nobody has decided on it should be given it.
func (p *Pool) WouldGainFromSpareParity() bool {
	var present []*disks.Disk
	for _, m := range p.Members.Active() {
		if m.Disk.Readable() {
			present = append(present, m.Disk)
		}
	}
	s := p.Scheme()
	return s.DeltaParity < s.Parity && allowsSpareParity(s) && areSeparate(present)
}
