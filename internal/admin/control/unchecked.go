package control

import "fmt"

// noteUnchecked keeps a pool from being called healthy while some of its disks may lack shards.
func (s *Status) noteUnchecked(disks int) {
	if disks == 0 {
		return
	}
	s.Files.Counting = true
	if s.State == Healthy {
		s.State = Degraded
		s.Summary = fmt.Sprintf("No damage is known, but the search for missing shards is still under way on %s.", count(int64(disks), "disk"))
		s.Next = "Wait for the search, or run apprfs settle to finish it now. It is routine after a mount, and after a disk returns."
	}
}
