package repair

import (
	"fmt"
	"strings"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// diskState is the members as one pass of repair sees them.
type diskState struct {
	// impatient makes a disk that is away overdue at once.
	impatient bool
	// urgent leaves alone the stripes that could only be made smaller, or moved to their place in a layout.
	urgent  bool
	working map[disks.ID]*disks.Disk
	// overdue disks are to have their shards put elsewhere.
	overdue        map[disks.ID]bool
	slots          map[disks.ID]int
	away, draining []disks.ID
	// summary is equal for equal states.
	summary string
}

func (j *Job) disks(impatient bool) diskState {
	state := diskState{impatient: impatient, working: map[disks.ID]*disks.Disk{}, overdue: map[disks.ID]bool{}, slots: map[disks.ID]int{}}
	all := j.parts.Members.All()
	awaited := map[int]bool{} // by slot
	for _, m := range all {
		state.slots[m.ID] = m.Slot
		switch {
		case m.Role != meta.Active:
		case m.Disk.Writable():
			state.working[m.ID] = m.Disk
		default:
			state.away = append(state.away, m.ID)
			state.overdue[m.ID] = impatient || !m.Since.IsZero() && time.Since(m.Since) >= j.parts.Delay
			awaited[m.Slot] = !state.overdue[m.ID]
		}
	}
	var summary strings.Builder
	for _, m := range all {
		// The shards of a disk that was replaced wait for its replacement, as that one's own do.
		if m.Role != meta.Active && !awaited[m.Slot] {
			state.overdue[m.ID] = true
			if m.Role == meta.Draining {
				state.draining = append(state.draining, m.ID)
			}
		}
		fmt.Fprintln(&summary, m.ID, m.Role, m.Disk.Readable(), m.Disk.Writable(), state.overdue[m.ID])
	}
	state.summary = summary.String()
	return state
}

// changedSince reports whether the disks are no longer as a pass found them.
func (j *Job) changedSince(state diskState) bool {
	return j.disks(state.impatient).summary != state.summary
}
