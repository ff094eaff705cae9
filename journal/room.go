package journal

import (
	"fmt"
	"math"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/disks"
)

const (
	// Writes are rounded up to blocks. An object store also holds a log's last piece twice for a moment.
	localMargin  = 8 << 10
	remoteMargin = 40 << 10
	// A frame up to smallFrame is sent without measuring the disks first, if each had ample room at the last one.
	smallFrame = 8 << 10
	ampleRoom  = 1 << 20
)

// room is space on a disk, which needs both.
type room struct{ bytes, inodes int64 }

func roomOn(d *disks.Disk) room {
	margin := int64(localMargin)
	if d.Remote() {
		margin = remoteMargin
	}
	return room{d.Usage().Free - margin, min(d.FreeInodes(), math.MaxInt32)}
}

func (r room) covers(need room) bool { return r.bytes >= need.bytes && r.inodes >= need.inodes }

func (r room) plus(o room) room { return room{r.bytes + o.bytes, r.inodes + o.inodes} }

// checkRoom fails unless enough replicas could take a write. One that only a few took would have to be copied to
// the others before anything else could be logged, deletes included.
func (l *replicatedLog) checkRoom(need room, enough int) error {
	fitting := 0
	for _, r := range l.replicas {
		if need.inodes == 0 && r.prepaid.Load() >= need.bytes || roomOn(r.disk).plus(r.ballast.usable(l.priority)).covers(need) {
			fitting++
		}
	}
	if fitting < min(enough, len(l.replicas)) {
		return fmt.Errorf("only %d disks have room for the journal: %w", fitting, syscall.ENOSPC)
	}
	return nil
}

// mayBeCramped reports whether the disks are worth measuring before a frame is sent.
func (l *replicatedLog) mayBeCramped(frame int64) bool {
	for _, r := range l.replicas {
		if !r.ample.Load() {
			return true
		}
	}
	return frame > smallFrame
}

// needsBallast reports whether a replica has no room for a frame, and has a piece of ballast to make a segment of.
func (l *replicatedLog) needsBallast(frame int64) bool {
	for _, r := range l.replicas {
		if r.prepaid.Load() < frame && !roomOn(r.disk).covers(room{bytes: frame}) && r.ballast.usable(l.priority).inodes > 0 {
			return true
		}
	}
	return false
}

func (l *replicatedLog) ballastPlan() ballastPlan {
	// Rounded, so that most batches leave the plan as it is.
	need := int64(l.totals.keys)*deleteCost + l.segment.Size
	return ballastPlan{deletes: ballastFor(need / smallPieceSize * smallPieceSize), loan: l.loan}
}

// Ballast writes again the ballast that has been used up, and reports whether every disk has all of it. Call it as
// soon as room has been freed, before another program takes that.
//
// It holds loan more bytes on each disk for the caller, who gets them back by asking for less.
func (j *Journal) Ballast(loan int64) (complete bool) {
	j.logMu.Lock()
	lending := loan == 0 && j.log.loan > 0
	j.log.loan = loan
	plan := j.log.ballastPlan()
	var lacking []*replica
	answers := make(chan error, len(j.log.replicas))
	for _, r := range j.log.replicas {
		if !r.ballast.meets(plan) {
			lacking = append(lacking, r)
			r.send(func(r *replica) error {
				if lending {
					r.ballast.trim(plan) // the room is the caller's, and not for other pieces
				} else {
					r.ballast.adjust(plan)
				}
				return nil
			}, answers)
		}
	}
	j.logMu.Unlock()
	for range lacking {
		<-answers //nolint:errcheck // the ballast itself says what came of it
	}
	return !slices.ContainsFunc(lacking, func(r *replica) bool { return !r.ballast.meets(plan) })
}

// TrimBallast has the ballast deleted that is only kept because a busy log would soon need it again. Drain waits for that.
func (j *Journal) TrimBallast() {
	j.logMu.Lock()
	defer j.logMu.Unlock()
	needed := j.log.ballastPlan().pieces()
	unheard := make(chan error, len(j.log.replicas))
	for _, r := range j.log.replicas {
		r.send(func(r *replica) error {
			r.ballast.keepOnly(needed)
			return nil
		}, unheard)
	}
}
