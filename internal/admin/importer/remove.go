package importer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/digest"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/readback"
	"github.com/apprfs/apprfs/internal/wake"
)

const (
	// removalDelay is the longest that a copied file waits for others, with which it shares a commit.
	removalDelay = 2 * time.Second
	// clockStep is the coarsest that a filesystem's times may be. A second change within one may leave them as they were.
	clockStep = 2 * time.Second
)

var errCopyChanged = verdict{Changed, "its copy in the pool has been changed or removed meanwhile"}

// removal is a source file that the pool has, and that waits to be removed.
type removal struct {
	job        job
	claim      claim
	placements []placement
	// source is how the file looked, and sum what it held, after the time opened.
	source *unix.Stat_t
	sum    digest.Sum
	opened time.Time
	// isNew says that this run has made the copy.
	isNew bool
	// hasTwins says that other sources have some of its names too.
	hasTwins bool
}

// removals is the queue of those.
type removals struct {
	due wake.Signal

	mu      sync.Mutex
	waiting []*removal
	// wanted says that hurry was called while nothing was waiting.
	wanted, ended bool
}

func newRemovals() *removals { return &removals{due: wake.NewSignal()} }

func (q *removals) add(r *removal) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, r)
	if q.wanted {
		q.due.Raise()
	}
}

func (q *removals) hurry() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.wanted = true
	q.due.Raise()
}

func (q *removals) end() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.ended = true
	q.due.Raise()
}

func (q *removals) take() (batch []*removal, ended bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	batch, q.waiting = q.waiting, nil
	q.wanted = q.wanted && len(batch) == 0
	return batch, q.ended
}

// removeAll removes sources a batch at a time, until the queue has ended.
func (im *Import) removeAll(ctx context.Context, queue *removals, room *room, later *postponed) error {
	w := im.newWorker(ctx)
	defer w.close()
	for ended := false; !ended; {
		wake.Sleep(ctx, removalDelay, queue.due)
		if err := ctx.Err(); err != nil {
			return err
		}
		var batch []*removal
		batch, ended = queue.take()
		if len(batch) == 0 {
			continue
		} else if err := w.removeBatch(batch, later); err != nil {
			return err
		}
		var claims []claim
		for _, r := range batch {
			claims = append(claims, r.claim)
		}
		room.release(claims...)
	}
	return nil
}

func (w *worker) removeBatch(batch []*removal, later *postponed) error {
	var files []meta.Ino
	for _, r := range batch {
		for _, p := range r.placements {
			if isRegular(p.copy) {
				files = append(files, meta.Ino(p.copy.Ino))
			}
		}
	}
	slices.Sort(files)
	files = slices.Compact(files)
	results, err := w.target.daemon.ReadBack(w.ctx, w.seed, files)
	if err != nil {
		return fmt.Errorf("the last copies could not be saved and read back, so their sources stay: %w", err)
	}
	resultOf := func(p placement) (result readback.Result) {
		if i, found := slices.BinarySearch(files, meta.Ino(p.copy.Ino)); found {
			return results[i]
		}
		return result
	}
	for _, r := range batch {
		if slices.ContainsFunc(r.placements, func(p placement) bool { return resultOf(p).NoRoom }) {
			r.job.names = namesOf(r.placements)
			err = later.add(w.names, r.job)
		} else {
			err = w.remove(r, resultOf)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// remove takes all names of a file from the sources, or reports why they stay.
func (w *worker) remove(r *removal, resultOf func(placement) readback.Result) error {
	left, err := r.placements, w.checkCopies(r, resultOf)
	if err == nil {
		left, err = w.unlink(r)
	}
	w.tally.count(func(s *Summary, _ *Progress) { s.Removed += int64(len(r.placements) - len(left)) })
	if errors.Is(err, unix.ENOENT) {
		return nil // somebody else has removed it
	}
	// A copy that is out of date, or wrong, would clash with its source in the next run.
	if worthless := errors.Is(err, errChanged) || errors.Is(err, errBadCopy); worthless && r.isNew && len(left) == len(r.placements) {
		w.withdraw(r)
	}
	for _, p := range left {
		if err := w.fail(p.name, err); err != nil {
			return err
		}
	}
	return nil
}

var errBadCopy = errors.New("what the disks gave back differs from it; check this machine's memory and drives")

func (w *worker) checkCopies(r *removal, resultOf func(placement) readback.Result) error {
	for _, p := range r.placements {
		now, err := w.copyOf(p)
		switch result := resultOf(p); {
		case err != nil:
			return err
		case now.Ino == r.source.Ino && now.Ctim == r.source.Ctim:
			return errors.New("it is the pool's own file, seen through another filesystem")
		case !isRegular(now):
		case result.Problem != "":
			return fmt.Errorf("its copy is not safe yet, since %s; see apprfs status, and run the import again", result.Problem)
		case result.Sum != r.sum:
			return errBadCopy
		}
	}
	return nil
}

// copyOf looks at the pool's file, and fails unless it is as the import left it.
func (w *worker) copyOf(p placement) (*unix.Stat_t, error) {
	l := w.cursor.at(p.dir)
	if err := w.cursor.refresh(); err != nil {
		return nil, err
	}
	now, err := lstat(l.dest, p.base)
	if errors.Is(err, unix.ENOENT) || err == nil && !sameVersion(now, p.copy) {
		return nil, errCopyChanged
	}
	return now, err
}

func (w *worker) withdraw(r *removal) {
	// A twin may have been removed on the strength of this copy.
	if r.hasTwins {
		return
	}
	for _, p := range r.placements {
		if _, err := w.copyOf(p); err == nil && unix.Unlinkat(w.cursor.at(p.dir).dest, p.base, 0) == nil {
			w.tally.count(func(s *Summary, _ *Progress) { s.Files-- })
		}
	}
	w.tally.count(func(s *Summary, _ *Progress) { s.Bytes -= dataSize(r.source) })
}

// unlink removes the names of a source that is unchanged, and returns those that are left.
func (w *worker) unlink(r *removal) (left []placement, err error) {
	left = r.placements
	_, dir, err := w.cursor.in(left[0].name)
	if err != nil {
		return left, err
	}
	f, err := openFile(dir, left[0].base, r.source)
	if err != nil {
		return left, err
	}
	defer f.close()
	if err := f.excludeWriters(); err != nil {
		return left, errChanged
	} else if err := w.checkUnchanged(f, r); err != nil {
		return left, err
	}
	for ; len(left) > 0; left = left[1:] {
		_, dir, err := w.cursor.in(left[0].name)
		if err != nil {
			return left, err
		}
		if now, err := lstat(dir, left[0].base); err != nil {
			return left, err
		} else if !sameVersion(now, r.source) {
			return left, errChanged
		} else if err := unix.Unlinkat(dir, left[0].base, 0); err != nil {
			return left, fmt.Errorf("it is in the pool, but cannot be removed here: %w", err)
		}
	}
	return nil, nil
}

func (w *worker) checkUnchanged(f file, r *removal) error {
	if now, err := f.stat(); err != nil {
		return err
	} else if !unchanged(now, r.source) {
		return errChanged
	}
	changed := time.Unix(r.source.Ctim.Unix())
	if !isRegular(r.source) || r.opened.Sub(changed) > clockStep {
		return nil
	}
	if sum, err := w.sumOf(f); err != nil || sum == r.sum {
		return err
	}
	return errChanged
}
