package journal

import (
	"fmt"
	"slices"
	"strings"

	"github.com/apprfs/apprfs/disks"
)

// branch is the journal as one segment tells it, with the disks on which that segment is the newest.
type branch struct {
	head    // totals and lastWrite as of the segment's end
	segment file
	holes   int
	disks   []*disks.Disk
}

// readBranch reads a segment to its end. A bad frame with none after it is a write that was cut off.
func readBranch(from []*disks.Disk, id fileID) (b *branch, usable bool) {
	b = &branch{segment: file{ID: id}}
	r := readFile(from, id)
	for off := int64(0); ; {
		frame := r.frame(off)
		if frame == nil {
			next, found := r.after(off)
			if !found {
				return b, usable
			}
			b.holes++
			off = next
			continue
		}
		var err error
		if off == 0 {
			b.head, err = parseHead(frame[frameHeader:])
			usable = err == nil
		} else {
			var t batch
			t, err = parseBatch(frame[frameHeader:])
			b.totals, b.lastWrite = t.totals, file{id, off + int64(len(frame))}
		}
		if err != nil {
			b.holes++
		}
		off += int64(len(frame))
		b.segment.Size = off
	}
}

// findBranches returns the distinct journals on the disks, newest first, and any damaged segments above them.
func findBranches(present []*disks.Disk) (branches []*branch, headless []fileID) {
	read := map[fileID]*branch{}
	for _, d := range present {
		entries, err := d.List(Dir)
		if err != nil {
			d.Fail(err)
		}
		// Names sort in the order they were made, except that the head of a deposed writer's epoch may arrive late
		// and sort after its successor's. So an epoch without a batch does not hide those that it never saw.
		var above []*branch
		for _, e := range slices.Backward(entries) {
			id, ok := parseSegmentName(e.Name)
			if !ok || slices.ContainsFunc(above, func(b *branch) bool { return b.passed(id.Epoch) }) {
				continue
			}
			if _, seen := read[id]; !seen {
				b, usable := readBranch(present, id)
				read[id] = nil
				if usable {
					read[id] = b
					branches = append(branches, b)
				} else if b.holes > 0 {
					headless = append(headless, id)
				}
			}
			if b := read[id]; b != nil {
				b.disks, above = append(b.disks, d), append(above, b)
				if b.lastWrite.ID.Epoch == id.Epoch {
					break
				}
			}
		}
	}
	slices.SortFunc(branches, func(a, b *branch) int { return b.segment.ID.compare(a.segment.ID) })
	return branches, headless
}

// openLog picks the branch that has passed through every other's last change.
func openLog(present []*disks.Disk, opts Options) (*replicatedLog, error) {
	branches, headless := findBranches(present)
	if len(branches) == 0 {
		return nil, ErrNone
	}
	for _, b := range branches {
		if slices.ContainsFunc(branches, func(other *branch) bool { return !b.follows(other.lastWrite) }) {
			continue
		}
		l := &replicatedLog{opts: opts, head: b.head, segment: b.segment, holes: b.holes, sources: slices.Clone(present)}
		l.era = branches[0].segment.ID.Epoch.Era
		for _, id := range headless {
			if id.compare(b.segment.ID) > 0 {
				l.holes++
			}
		}
		return l, nil
	}
	var ours, theirs []string
	for _, b := range branches {
		side := &ours
		if !branches[0].follows(b.lastWrite) {
			side = &theirs
		}
		for _, d := range b.disks {
			*side = append(*side, d.Path)
		}
	}
	return nil, diverged(strings.Join(ours, ", "), strings.Join(theirs, ", "))
}

func diverged(ours, theirs string) error {
	return fmt.Errorf("%w: %s and %s have diverged, each side holding changes that the other lacks. "+
		"Do not empty any disk: files that neither side changed need the shards of both. "+
		"Choose the side to give up, and copy its new files off with apprfs extract. "+
		"Then move only the %s directory off each of its disks, and mount all the disks with --force", ErrDiverged, ours, theirs, Dir)
}

// replay passes every batch to fn in order, and returns how many stretches no disk could supply.
func replay(from []*disks.Disk, files []file, fn func(batch) error) (holes int, err error) {
	for _, f := range files {
		r := readFile(from, f.ID)
		for off := int64(0); off < f.Size; {
			frame := r.frame(off)
			if frame == nil {
				holes++
				var found bool
				off, found = r.after(off)
				if !found {
					break
				}
				continue
			}
			if off > 0 || f.ID.Checkpoint {
				if t, malformed := parseBatch(frame[frameHeader:]); malformed != nil {
					holes++
				} else if err := fn(t); err != nil {
					return holes, err
				}
			}
			off += int64(len(frame))
		}
	}
	return holes, nil
}
