package pool

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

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
	// Trash keeps deleted files, if it is On for TrashTime.
	Trash     Switch
	TrashTime time.Duration
}

// DefaultTrashTime is what Auto gives a pool of separate disks.
const DefaultTrashTime = 7 * day

const day = 24 * time.Hour

// ParseTrash reads the value of --trash.
func (s *Settings) ParseTrash(text string) error {
	value, known := map[string]Switch{"auto": Auto, "off": Off, "false": Off}[strings.ToLower(text)]
	if known {
		s.Trash = value
		return nil
	}
	d, ok := parseDays(strings.ToLower(text))
	if !ok {
		return fmt.Errorf("--trash takes a time of up to 100 years, such as 7d or 36h, or 0 or auto; not %q", text)
	}
	s.Trash, s.TrashTime = On, d
	if d == 0 {
		s.Trash = Off
	}
	return nil
}

// parseDays is time.ParseDuration that also takes a number of days in front, as in 1d12h.
func parseDays(text string) (d time.Duration, ok bool) {
	const mostDays = 36_500
	if days, rest, found := strings.Cut(text, "d"); found {
		n, err := strconv.ParseFloat(days, 64)
		if err != nil || !(n >= 0 && n <= mostDays) {
			return 0, false
		}
		d, text = time.Duration(n*float64(day)), cmp.Or(rest, "0")
	}
	more, err := time.ParseDuration(text)
	return d + more, err == nil && more >= 0 && more <= mostDays*day-d
}

// TrashText writes a time as --trash takes it.
func TrashText(d time.Duration) string {
	switch {
	case d == 0:
		return "0"
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	}
	return d.String()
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
	case s.Trash == On && config.Version() < meta.Format2:
		return fmt.Errorf("--trash needs format 2, and %w", ErrNeedsUpgrade)
	}
	return nil
}

// grant stores the wishes that the owner has spelled out.
func (s Settings) grant(config *meta.Config) {
	s.SpareParity.grant(&config.SpareParity)
	s.Homes.grant(&config.Homes)
	switch s.Trash {
	case On:
		config.Trash = new(s.TrashTime)
	case Off:
		config.Trash = new(time.Duration(0))
	}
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
	if s.Trash == Auto && config.Trash == nil && config.Version() >= meta.Format2 {
		config.Trash = new(time.Duration(0))
		if separate {
			*config.Trash = DefaultTrashTime
		}
	}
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
