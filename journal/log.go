package journal

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/disks"
)

// retryEvery paces attempts to bring back a copy that the quorum can do without.
const retryEvery = 10 * time.Second

// maxSegment is the size at which a segment ends on all but small disks.
const maxSegment = 4 << 20

var errNoDisk = errors.New("no disk can be written to")

// replicatedLog is the journal as it lies on the disks. Journal.logMu guards it.
type replicatedLog struct {
	opts    Options
	head         // as of the end of segment
	segment file // the newest; zero in a new journal
	era     uint64
	holes   int // stretches that are bad on every disk
	closed  bool
	forced  bool // the next epoch is

	sources  []*disks.Disk // every disk that may hold a copy
	members  []*disks.Disk // those that should
	joining  []*disks.Disk // those that Replicate is catching up, which nothing else may write to
	replicas []*replica    // those that do, and are being appended to
	quorum   int
	guard    func(holders []*disks.Disk) error // nil allows any
	// open says that segment belongs to this daemon and to just these replicas. Otherwise the next write starts
	// an epoch, so that a disk that was left out can be told from one that went its own way.
	open      bool
	owed      bool // the newest batch is on too few disks
	scarce    []scarceFrame
	retriedAt time.Time

	priority priority // of the write under way
	loan     int64
	// refused holds the disks whose last replica failed for lack of room, whatever they claim to have.
	refused map[*disks.Disk]bool
}

func (l *replicatedLog) tip() file { return l.segment }

func (l *replicatedLog) allFiles() []file {
	if l.segment.Size == 0 {
		return nil
	}
	return append(slices.Clone(l.files), l.segment)
}

// append logs a batch. If it returns true with an error, the batch is logged but on too few disks.
func (l *replicatedLog) append(t batch, prio priority) (logged bool, err error) {
	l.priority = prio
	defer func() { l.priority = routine }()
	logged, err = l.tryAppend(t)
	// Another program may have taken the room since it was measured. The next segment is then made of ballast.
	if !logged && prio == freesRoom && len(l.refused) > 0 {
		return l.tryAppend(t)
	}
	return logged, err
}

func (l *replicatedLog) tryAppend(t batch) (logged bool, err error) {
	frame := t.append(make([]byte, frameHeader))
	if err := l.prepare(int64(len(frame))); err != nil {
		return false, err
	}
	sealFrame(frame, l.segment)
	prio, plan := l.priority, l.ballastPlan()
	held, err := l.broadcast(func(r *replica) error {
		r.plan = &plan
		return r.write(frame, prio)
	})
	if held == 0 {
		return false, err
	}
	l.owed = held < l.quorum && !l.open
	if l.owed {
		l.scarce = append(l.scarce, scarceFrame{l.segment, frame})
	} else {
		l.scarce = nil // whoever holds this frame has all before it
	}
	l.segment.Size += int64(len(frame))
	l.totals, l.lastWrite = t.totals, l.segment
	return true, l.makeGood()
}

// makeGood gets the newest batch onto a quorum, or onto every disk that still works.
func (l *replicatedLog) makeGood() error {
	for tries := 0; l.owed; tries++ {
		if err := l.prepare(0); err != nil {
			return err
		}
		l.owed = !l.open
		if l.owed && tries > len(l.members) {
			return errNoDisk
		}
	}
	return nil
}

// prepare makes the newest segment ready for a frame of some size.
func (l *replicatedLog) prepare(frame int64) error {
	if l.closed || l.holes > 0 {
		return errNoDisk
	}
	l.prune()
	if len(l.replicas) < l.quorum || time.Since(l.retriedAt) > retryEvery {
		if err := l.enlist(); err != nil && len(l.replicas) < l.quorum {
			return err
		}
	}
	if err := l.permitted(); err != nil {
		return err
	}
	rolls := !l.open || l.segment.Size >= l.segmentLimit()
	if rolls || l.mayBeCramped(frame) {
		need := room{bytes: frame}
		if rolls {
			need.inodes = 1
		}
		if err := l.checkRoom(need, l.quorum); err != nil {
			return err
		}
		rolls = rolls || l.needsBallast(frame)
	}
	if !rolls {
		return nil
	}
	return l.roll(l.allFiles(), frame)
}

// roll starts a segment that names files as all that went before, with room for so many bytes of frames.
func (l *replicatedLog) roll(files []file, expected int64) error {
	next, h := l.segment.ID, l.head
	next.Number++
	h.files = files
	starts := !l.open
	if starts {
		l.era++
		next.Epoch = epoch{Era: l.era, ID: rand.Uint64()}
		h.history = append(slices.Clone(h.history[max(0, len(h.history)-maxHistory+1):]), stint{next.Epoch, l.forced, l.lastWrite})
	}
	frame := newFrame(file{ID: next}, h.append)
	l.open = true
	prio := l.priority
	held, err := l.broadcast(func(r *replica) error { return r.begin(next, frame, expected, prio) })
	if held == 0 {
		return err
	} else if held < l.quorum && !l.open {
		l.scarce = append(l.scarce, scarceFrame{file{ID: next}, frame})
	}
	l.head, l.segment = h, file{next, int64(len(frame))}
	if starts {
		l.forced = false
		l.noteEpoch(l.quorum)
	}
	if !l.open {
		// Each pass either loses a disk for good or ends in an error from enlist.
		if err := l.shortfall(); err != nil {
			return err
		}
		return l.roll(l.allFiles(), expected)
	}
	return nil
}

// shortfall fails if the quorum is missed for lack of room, and not for lack of disks.
func (l *replicatedLog) shortfall() error {
	working := 0
	for _, d := range l.members {
		if d.Writable() && !slices.Contains(l.joining, d) {
			working++
		}
	}
	if len(l.replicas) < min(l.quorum, working) {
		return fmt.Errorf("only %d disks have room for the journal: %w", len(l.replicas), syscall.ENOSPC)
	}
	return l.permitted()
}

// permitted asks whether the replicas that are left may take a batch.
func (l *replicatedLog) permitted() error {
	if l.guard == nil {
		return nil
	}
	holders := make([]*disks.Disk, len(l.replicas))
	for i, r := range l.replicas {
		holders[i] = r.disk
	}
	return l.guard(holders)
}

// broadcast has every replica run op, and returns once a quorum has succeeded or all have answered.
func (l *replicatedLog) broadcast(op func(*replica) error) (held int, err error) {
	err = errNoDisk
	answers := make(chan error, len(l.replicas))
	for _, r := range l.replicas {
		r.send(op, answers)
	}
	for range l.replicas {
		if failed := <-answers; failed != nil {
			err = failed
		} else if held++; held == l.quorum {
			break
		}
	}
	l.prune()
	l.open = l.open && held > 0
	return held, err
}

// prune drops the replicas that have failed, or that are no longer wanted.
func (l *replicatedLog) prune() {
	l.replicas = slices.DeleteFunc(l.replicas, func(r *replica) bool {
		drop := r.failed.Load() || !r.disk.Writable() || !slices.Contains(l.members, r.disk)
		if r.full.Load() && drop {
			if l.refused == nil {
				l.refused = map[*disks.Disk]bool{}
			}
			l.refused[r.disk] = true
		}
		if drop {
			r.stop()
			l.open = false
		}
		return drop
	})
}

func (l *replicatedLog) close() {
	if plan := l.ballastPlan(); l.open {
		_, _ = l.broadcast(func(r *replica) error { // it cannot fail
			r.ballast.hoard(plan)
			return nil
		})
	}
	l.drain()
	if l.open {
		l.noteEpoch(len(l.replicas)) // now any one of them is known to hold everything
	}
	for _, r := range l.replicas {
		r.stop()
	}
	for _, r := range l.replicas {
		<-r.stopped
	}
	l.replicas, l.members = nil, nil
}

// segmentLimit keeps segments small against the disks, since catching up copies them whole.
func (l *replicatedLog) segmentLimit() int64 {
	limit := int64(maxSegment)
	for _, r := range l.replicas {
		limit = min(limit, max(r.capacity/128, 32<<10))
	}
	return limit
}
