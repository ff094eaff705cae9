package members

import (
	"errors"
	"regexp"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// Domain puts the disk at a resolved path in a failure domain. With no name, it is that of its device or endpoint.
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
