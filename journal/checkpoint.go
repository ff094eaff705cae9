package journal

import (
	"errors"
	"slices"

	"github.com/apprfs/apprfs/disks"
)

// fileCost is what a segment costs beyond its bytes, so that many tiny ones also lead to a checkpoint.
const fileCost = 8 << 10

// Size is how much room the journal takes on each disk.
type Size struct {
	Checkpoint, Log int64
	// Slack is how far Log may outgrow Checkpoint before a new checkpoint is due.
	Slack int64
}

// Size returns the journal's size.
func (j *Journal) Size() Size {
	j.logMu.Lock()
	defer j.logMu.Unlock()
	return j.log.size()
}

func (l *replicatedLog) size() Size {
	s := Size{Slack: l.segmentLimit()}
	for _, f := range l.allFiles() {
		if f.ID.Checkpoint {
			s.Checkpoint += f.Size
		} else {
			s.Log += f.Size + fileCost
		}
	}
	return s
}

// Checkpoint writes every key to every disk and drops the log before it. Commits go on meanwhile.
func (j *Journal) Checkpoint() error {
	return j.mending(func() (*index, error) {
		j.upkeep.Lock()
		defer j.upkeep.Unlock()
		return j.index, j.checkpoint()
	})
}

func (j *Journal) checkpoint() error {
	l := j.log
	j.logMu.Lock()
	err := j.Lagging()
	if j.index == nil {
		err = errUnreadable
	}
	if err == nil {
		err = j.beginCheckpoint()
	}
	if err != nil {
		j.logMu.Unlock()
		return err
	}
	first, want, holders := l.segment.ID, l.totals, slices.Clone(l.replicas)
	snap := j.index.snapshot()
	j.logMu.Unlock()
	defer snap.release()

	made := file{ID: first}
	made.ID.Checkpoint = true
	err = writeCheckpoint(&made, holders, snap, want)

	j.logMu.Lock()
	defer j.logMu.Unlock()
	l.prune()
	if err == nil && slices.ContainsFunc(l.replicas, func(r *replica) bool { return !slices.Contains(holders, r) }) {
		err = errors.New("a disk joined during the checkpoint")
	}
	if err != nil {
		for _, r := range holders {
			_ = r.disk.Remove(made.ID.path()) // the next checkpoint removes it otherwise
		}
		return err
	}
	since := slices.DeleteFunc(l.allFiles(), func(f file) bool { return f.ID.compare(first) < 0 })
	l.priority = freesRoom
	defer func() { l.priority = routine }()
	if err := l.roll(append([]file{made}, since...), 0); err != nil {
		return err
	}
	keep, plan := l.allFiles(), l.ballastPlan()
	_, _ = l.broadcast(func(r *replica) error { // a disk that fails here is dropped, and nothing depends on it
		r.plan = &plan
		entries, err := r.disk.List(Dir)
		if err != nil {
			return err
		}
		return removeOthers(r.disk, entries, keep)
	})
	l.drain()
	return nil
}

// beginCheckpoint ends the newest segment, and makes room for the checkpoint. That gives back more than it takes, so
// it may use the ballast; but only if it is sure to fit. The caller holds logMu.
func (j *Journal) beginCheckpoint() error {
	l := j.log
	if err := l.prepare(0); err != nil {
		return err
	}
	size := l.size()
	need := room{bytes: size.Checkpoint + size.Log, inodes: 3}
	cramped := slices.ContainsFunc(l.replicas, func(r *replica) bool { return !roomOn(r.disk).covers(need) })
	if !cramped {
		return l.roll(l.allFiles(), 0)
	}
	l.priority = freesRoom
	defer func() { l.priority = routine }()
	// The cheap test comes first, since measuring reads the whole index.
	const leastPerKey, segments = 10, 2 * smallPieceSize
	need.bytes = int64(l.totals.keys) * leastPerKey
	if err := l.checkRoom(need, len(l.replicas)); err != nil {
		return err
	}
	bytes, err := j.index.checkpointSize()
	if err != nil {
		return err
	}
	need.bytes = bytes + segments
	if err := l.checkRoom(need, len(l.replicas)); err != nil {
		return err
	} else if err := l.roll(l.allFiles(), 0); err != nil {
		return err
	}
	_, _ = l.broadcast(func(r *replica) error { // writing the checkpoint reports what is lacking
		r.ballast.makeRoom(room{bytes, 1}, freesRoom)
		return nil
	})
	l.drain()
	return nil
}

func (x *index) checkpointSize() (bytes int64, err error) {
	const lengths = 6
	snap := x.snapshot()
	defer snap.release()
	_, err = snap.sum(func(c change) { bytes += int64(len(c.key) + len(c.value) + lengths) })
	return bytes, err
}

// writeCheckpoint fails if the index does not add up to want, or if a disk that still works could not take it.
func writeCheckpoint(made *file, holders []*replica, snap *snapshot, want totals) error {
	frames, done := make([]chan []byte, len(holders)), make(chan error, len(holders))
	for i, r := range holders {
		frames[i] = make(chan []byte, 1)
		go func() {
			err := r.disk.Write(made.ID.path(), func(w disks.Writer) error {
				for frame := range frames[i] {
					if err := w.Write(frame); err != nil {
						return err
					}
				}
				return nil
			})
			for range frames[i] {
				continue // the other disks still need the rest
			}
			if err != nil && !r.disk.Writable() {
				r.failed.Store(true)
				err = nil
			}
			done <- err
		}()
	}
	next, size := batch{totals: want}, 0
	flush := func() {
		frame := newFrame(*made, next.append)
		for _, to := range frames {
			to <- frame
		}
		made.Size += int64(len(frame))
		next.changes = next.changes[:0]
		size = 0
	}
	err := snap.verify(want, func(c change) {
		next.changes = append(next.changes, c)
		size += len(c.key) + len(c.value)
		if size >= readAhead/4 {
			flush()
		}
	})
	flush()
	for _, to := range frames {
		close(to)
	}
	for range holders {
		err = errors.Join(err, <-done)
	}
	return err
}
