package control

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/apprfs/apprfs/disks"
)

// judgeRoom adds what a lack of room means for the pool, after judge has weighed its disks and files.
func (s *Status) judgeRoom(unsaved error, outOfInodes []*disks.Disk) {
	for _, d := range outOfInodes {
		s.Warnings = append(s.Warnings, d.Path+" is full: its filesystem has bytes left, but no inodes; delete files")
	}
	if waiting := s.Files.WaitingForRoom; waiting > 0 && s.State == Healthy {
		s.State = Degraded
		s.Summary = fmt.Sprintf("Every file is exact, but the pool is too full to give %s the protection that a policy asks for; %s.",
			count(waiting, "file"), s.margins())
		s.Next = "Delete files, add a disk with apprfs disk add, or take the policy back with apprfs policy clear."
	}
	if unsaved == nil {
		return
	}
	s.Unsaved = unsaved.Error()
	summary := "Recent changes cannot be saved, and are waiting in memory: " + s.Unsaved + "."
	next := "Keep the pool mounted until they can be saved; unmounting would lose them."
	if errors.Is(unsaved, syscall.ENOSPC) {
		summary = "The pool is full, and recent changes are waiting in memory for room."
		next = "Delete files from the pool, or make room on its disks. Keep it mounted until then; unmounting would lose the changes."
	}
	if s.State == Healthy {
		s.State, s.Summary, s.Next = Degraded, summary, next
	} else {
		s.Summary = s.Summary + " " + summary
		s.Next = next + " " + s.Next
	}
}
