package control

import (
	"github.com/apprfs/apprfs/internal/admin/smart"
	"github.com/apprfs/apprfs/internal/admin/text"
)

// noteDrives adds each drive's health, and what to do about it.
func (s *Status) noteDrives(drives *smart.Watcher) {
	for i := range s.Disks {
		d := &s.Disks[i]
		d.Smart = drives.Health(d.id)
		if d.State == Missing || d.State == Failing {
			if name := d.Smart.Drive(); name != "" {
				s.Warnings = append(s.Warnings, "the drive of "+text.Word(d.Path)+", which is "+string(d.State)+", is "+name)
			}
		} else if d.Smart.Replace {
			s.Warnings = append(s.Warnings, d.Smart.Advice(text.Word(s.MountPoint), text.Word(d.Path)))
			if s.Next == "" {
				s.Next = "Replace the drive of " + text.Word(d.Path) + " while it still works, as the warning says."
			}
		}
	}
}
