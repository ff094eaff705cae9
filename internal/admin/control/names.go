package control

import (
	"errors"
	"slices"
	"strings"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// forJSON returns s with the exact bytes of each path that is not UTF-8, and with the names in its sentences escaped.
func (s Status) forJSON() Status {
	s.MountPointBytes, s.ConfigBytes = text.Exact(s.MountPoint), text.Exact(s.Config)
	s.Summary, s.Next, s.ReadOnly = text.Line(s.Summary), text.Line(s.Next), text.Line(s.ReadOnly)
	s.Disks, s.Warnings = slices.Clone(s.Disks), slices.Clone(s.Warnings)
	for i, d := range s.Disks {
		s.Disks[i].PathBytes = text.Exact(d.Path)
		s.Disks[i].Problem = text.Line(d.Problem)
	}
	for i, warning := range s.Warnings {
		s.Warnings[i] = text.Line(warning)
	}
	return s
}

// restorePaths follows decoding.
func (s *Status) restorePaths() {
	s.MountPoint = text.Restore(s.MountPoint, s.MountPointBytes)
	s.Config = text.Restore(s.Config, s.ConfigBytes)
	for i, d := range s.Disks {
		s.Disks[i].Path = text.Restore(d.Path, d.PathBytes)
	}
}

// daemonError rebuilds an error that was sent as text.Error gives it.
func daemonError(message string) error {
	var all []error
	for line := range strings.SplitSeq(strings.TrimSpace(message), "\n") {
		all = append(all, errors.New(line))
	}
	return errors.Join(all...)
}
