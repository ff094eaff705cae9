package members

import (
	"cmp"
	"errors"
	"regexp"
	"slices"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/device"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Domain puts the disk at a resolved path in a failure domain. With no name, it is that of its drive or endpoint.
type Domain struct{ Name, Path string }

var domainName = regexp.MustCompile(`^[\pL\pN_.:-]{0,64}$`)

// CheckDomain refuses what cannot be a domain's name.
func CheckDomain(name string) error {
	if !domainName.MatchString(name) {
		return errors.New("a domain's name has up to 64 letters, digits, dots, colons, dashes and underscores")
	}
	return nil
}

// SetDomains stores the domains of members. A path that holds none, as when its disk is away, is passed over.
func (s *Set) SetDomains(domains []Domain) error {
	s.changing.Lock()
	defer s.changing.Unlock()
	return s.save(func(all []meta.Member) []meta.Member {
		for _, d := range domains {
			if m, err := s.Member(d.Path); err == nil {
				find(all, m.ID).Domain = d.Name
			}
		}
		return all
	})
}

// naturalDomains returns the domain of each disk that is present, as if none were named. A volume may span drives,
// so disks are in one domain if a chain of shared drives connects them.
func naturalDomains(all []*disks.Disk) map[*disks.Disk]string {
	type group struct {
		drives []device.Drive
		disks  []*disks.Disk
	}
	var groups []group
	for _, d := range all {
		if !d.Readable() {
			continue
		}
		place := d.Place()
		joined := group{device.Split(cmp.Or(place.Domain, place.Device)), []*disks.Disk{d}}
		if d.Remote() {
			joined.drives = []device.Drive{device.Drive(cmp.Or(place.Domain, place.Device))}
		}
		groups = slices.DeleteFunc(groups, func(g group) bool {
			shared := slices.ContainsFunc(g.drives, func(drive device.Drive) bool { return slices.Contains(joined.drives, drive) })
			if shared {
				joined = group{slices.Concat(joined.drives, g.drives), slices.Concat(joined.disks, g.disks)}
			}
			return shared
		})
		groups = append(groups, joined)
	}
	domains := map[*disks.Disk]string{}
	for _, g := range groups {
		slices.Sort(g.drives)
		name := device.Join(slices.Compact(g.drives))
		for _, d := range g.disks {
			domains[d] = name
		}
	}
	return domains
}
