package tend

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

const (
	// restless is how long a file that never falls quiet, such as a recording, waits to be sorted.
	restless = time.Minute
	// inlineHigh is how much may ride in the journal before it is packed regardless of quiet.
	inlineHigh = pool.MaxInline / 8
	// lull is how long the whole pool must go unchanged before lightly used stripes are compacted.
	lull = 10 * time.Second
)

func (t *Tender) sortLoop() {
	compacted := time.Now()
	for t.life.Err() == nil {
		t.sortMu.Lock()
		m := t.newMover(t.life)
		wait, err := t.sortJobs(m, false)
		if errors.Is(err, pool.ErrFull) {
			err = nil // status says what waits for room, and a delete wakes this loop
			wait = min(wait, restless)
		}
		if quiet := t.pool.SinceChange() >= lull; err == nil && (quiet || time.Since(compacted) >= restless) {
			err, compacted = t.compactWasteful(m, quiet, false), time.Now()
		} else if err == nil {
			wait = min(wait, lull-t.pool.SinceChange())
		}
		t.sortMu.Unlock()
		rest := time.Second // a program that syncs often must not keep this loop spinning
		if err != nil && t.life.Err() == nil {
			t.pool.Log.WithError(err).Warn("data could not be moved to its tier; trying again later")
			wait, rest = 0, restless
		}
		sleep(t.life, rest, nil)
		sleep(t.life, wait-rest, t.pool.Changed)
	}
}

// sortAll sorts every file that has changed and compacts, and reports whether any data was moved.
func (t *Tender) sortAll(ctx context.Context) (moved bool, err error) {
	t.pool.EndStreams()
	return t.sortWritten(ctx)
}

// sortWritten is sortAll, but leaves alone the videos that are being split as they are written.
func (t *Tender) sortWritten(ctx context.Context) (moved bool, err error) {
	t.sortMu.Lock()
	defer t.sortMu.Unlock()
	if err := errors.Join(ctx.Err(), t.pool.Commit()); err != nil {
		return false, err
	}
	m := t.newMover(ctx)
	if _, err = t.sortJobs(m, true); errors.Is(err, pool.ErrFull) {
		// Compacting needs less room than splitting, and makes some.
		if err = t.compactWasteful(m, true, true); err == nil || errors.Is(err, pool.ErrFull) {
			_, err = t.sortJobs(m, true)
		}
	}
	if err == nil || errors.Is(err, pool.ErrFull) {
		err = cmp.Or(t.compactWasteful(m, true, true), err)
	}
	return m.moved, err
}

// sortJobs works through the files that are due, and returns how long it is until the next is.
func (t *Tender) sortJobs(m *mover, all bool) (wait time.Duration, err error) {
	wait, err = t.sortEach(m, all, t.sortFile)
	if !errors.Is(err, pool.ErrFull) {
		t.cramped.Store(0)
		return wait, err
	}
	// One file that has no room must not hold up the others, which may make some. So each now moves by itself.
	var cramped int64
	wait, err = t.sortEach(m, all, func(m *mover, ino meta.Ino, whole bool) error {
		err := t.sortFile(m, ino, whole)
		if err == nil || errors.Is(err, pool.ErrFull) {
			err = cmp.Or(m.flush(), err)
		}
		if !errors.Is(err, pool.ErrFull) {
			return err
		} else if t.pool.Underprotected(ino) {
			cramped++
		}
		return nil
	})
	if t.cramped.Store(cramped); err == nil && cramped > 0 {
		err = pool.ErrFull
	}
	return wait, err
}

// Cramped counts the files that have less protection than their policy asks for, and no room for more.
func (t *Tender) Cramped() int64 { return t.cramped.Load() }

type fileSorter func(m *mover, ino meta.Ino, whole bool) error

func (t *Tender) sortEach(m *mover, all bool, sortFile fileSorter) (wait time.Duration, err error) {
	defer m.abandon()
	wait = never
	if err := errors.Join(t.coolIfFull(), t.sortUrgent(m, sortFile)); err != nil {
		return wait, err
	}
	for from := meta.Ino(0); ; {
		var inline int64
		jobs, err := view(t.pool, func(tx *meta.Tx) []meta.Job {
			inline = tx.Counters().Inline
			return tx.Jobs(from, 256)
		})
		if err != nil {
			return wait, err
		} else if len(jobs) == 0 {
			return wait, m.flush()
		}
		for _, job := range jobs {
			from = job.Ino + 1
			if err := t.sortUrgent(m, sortFile); err != nil {
				return wait, err
			}
			if era, stuck := t.stuck[job.Ino]; stuck && era == t.pool.LossEra() {
				wait = min(wait, restless)
				continue
			}
			delete(t.stuck, job.Ino)
			// A time in the future comes from a clock that has been set back.
			left := min(t.opts.Quiet-time.Since(job.Last), restless-time.Since(job.First))
			due := all || left <= 0 || left > t.opts.Quiet
			if due && (all || time.Since(job.Last).Abs() < t.opts.Quiet) && t.pool.Streaming(job.Ino) {
				if due, left = false, t.opts.Quiet; !all {
					if err := t.pool.Vouch(job.Ino); err != nil {
						return wait, err
					}
				}
			}
			if !due {
				wait = min(wait, left)
			}
			if due || inline > inlineHigh {
				if err := sortFile(m, job.Ino, due); err != nil {
					return wait, err
				}
			}
		}
	}
}

// sortUrgent deals with the files whose policy has changed, so that none waits behind a long queue to be raised.
func (t *Tender) sortUrgent(m *mover, sortFile fileSorter) error {
	for t.pool.Reapplying() {
		// A file may be in only one sorting at a time.
		if err := m.flush(); err != nil {
			return err
		}
		files, err := t.pool.NextUrgent()
		slices.Sort(files)
		for _, ino := range slices.Compact(files) {
			if err == nil {
				err = sortFile(m, ino, true)
			}
		}
		if err == nil {
			err = m.flush()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
