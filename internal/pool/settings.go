package pool

import (
	"errors"
	"fmt"
	"strings"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// Switch is an owner's wish for a setting that the pool stores.
type Switch uint8

// Unset leaves a pool as it is, and a new one without. So does Auto, except that it decides for a new pool, and for
// one that is being upgraded.
const (
	Unset Switch = iota
	Auto
	On
	Off
)

// ErrNeedsUpgrade refuses what only a pool of a later format can have.
var ErrNeedsUpgrade = errors.New("this pool has format 1; mount it as it is, and run: apprfs upgrade MOUNTPOINT")

// Settings are the wishes that, unlike a scheme, depend on what kind of disks a pool has.
type Settings struct {
	// SpareParity spends free room on parity, and Homes keeps each video on one disk.
	SpareParity, Homes Switch
}

// ParseSpareParity reads the value of --spare-parity.
func (s *Settings) ParseSpareParity(text string) error {
	value, known := map[string]Switch{"auto": Auto, "on": On, "true": On, "off": Off, "false": Off}[strings.ToLower(text)]
	if !known {
		return fmt.Errorf("--spare-parity takes auto, on or off, not %q", text)
	}
	s.SpareParity = value
	return nil
}

// ParsePlacement reads the value of --video-placement.
func (s *Settings) ParsePlacement(text string) error {
	value, known := map[string]Switch{"auto": Auto, "home": On, "striped": Off}[strings.ToLower(text)]
	if !known {
		return fmt.Errorf("--video-placement takes auto, home or striped, not %q", text)
	}
	s.Homes = value
	return nil
}

// check refuses the wishes that a pool of this scheme and format cannot grant.
func (s Settings) check(config meta.Config) error {
	scheme := config.Scheme()
	switch {
	case s.SpareParity == On && !tiering.IsFlexible(scheme):
		return fmt.Errorf("spare parity needs the code rs and the layout spread, not %v and %v", scheme.Kind, scheme.Layout)
	case s.Homes == On && !tiering.IsFlexible(scheme):
		return fmt.Errorf("home disks need the code rs and the layout spread, not %v and %v", scheme.Kind, scheme.Layout)
	case s.Homes == On && config.Version() < meta.Format2:
		return fmt.Errorf("--video-placement home needs format 2, and %w", ErrNeedsUpgrade)
	}
	return nil
}

// grant stores the wishes that the owner has spelled out.
func (s Settings) grant(config *meta.Config) {
	s.SpareParity.grant(&config.SpareParity)
	s.Homes.grant(&config.Homes)
}

func (s Switch) grant(stored **bool) {
	if s == On || s == Off {
		*stored = new(s == On)
	}
}

// decide stores a value for each setting that is Auto and has none yet.
func (s Settings) decide(config *meta.Config, separate bool) {
	suits := separate && tiering.IsFlexible(config.Scheme())
	s.SpareParity.decide(&config.SpareParity, suits)
	s.Homes.decide(&config.Homes, suits && config.Version() >= meta.Format2)
}

func (s Switch) decide(stored **bool, on bool) {
	if s == Auto && *stored == nil {
		*stored = &on
	}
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

// hasSeparateDisks judges the disks that are away by their paths.
func (p *Pool) hasSeparateDisks() bool {
	var present []*disks.Disk
	for _, m := range p.Members.Active() {
		if disks.IsRemote(m.Path) {
			return false
		} else if m.Disk.Readable() {
			present = append(present, m.Disk)
		}
	}
	return areSeparate(present)
}
