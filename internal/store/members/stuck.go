package members

import (
	"context"
	"slices"
	"time"

	"github.com/apprfs/apprfs/disks"
)

const (
	// stuckDeadlines is how long a drive may work on one bad sector, in deadlines: Linux tries a command six times.
	stuckDeadlines = 6
	// stuckRounds is how often a drive may hang again as it is taken back, which reads its journal.
	stuckRounds = 4
)

// AwaitStuck waits for those of the disks that have been given up in the middle of a call, takes them back if the
// call ends, and reports whether any is back. A drive may answer nothing while it works on a bad sector.
func (s *Set) AwaitStuck(ctx context.Context, among []*disks.Disk) (back bool) {
	stuck := slices.DeleteFunc(slices.Clone(among), func(d *disks.Disk) bool { return d.Readable() || d.Remote() })
	for round := 0; round < stuckRounds && len(stuck) > 0 && s.awaitCalls(ctx, stuck); round++ {
		s.Recover(false)
		var again []*disks.Disk
		for _, m := range s.All() {
			switch i := slices.IndexFunc(stuck, func(d *disks.Disk) bool { return d.ID == m.ID }); {
			case i < 0:
			case m.Disk.Readable():
				back = true
			case m.Disk != stuck[i]:
				again = append(again, m.Disk)
			}
		}
		stuck = again
	}
	return back
}

// awaitCalls reports whether the calls that hang on the disks have ended in time.
func (s *Set) awaitCalls(ctx context.Context, stuck []*disks.Disk) bool {
	ctx, cancel := context.WithTimeout(ctx, stuckDeadlines*s.opts.Deadline)
	defer cancel()
	for slices.ContainsFunc(stuck, (*disks.Disk).Stalled) {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(s.opts.Deadline / 100):
		}
	}
	return true
}
