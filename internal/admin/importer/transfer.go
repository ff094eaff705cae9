package importer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// job is the names of one file, or the one name of a directory.
type job struct {
	names []name
	isDir bool
	// size is the file's data, and frees the room that it takes on its drive.
	size, frees int64
}

// feeder sends the jobs of one drive.
type feeder func(ctx context.Context, d *drive, send func(job) error) error

// postponed is the jobs for which the pool has had no room yet.
type postponed struct {
	mu   sync.Mutex
	jobs map[*drive][]postponedJob
	// smallest is the least size that has found no room. Nothing as large is tried until the next pass.
	smallest     int64
	files, bytes int64
}

type postponedJob struct {
	list        nameRef
	isDir       bool
	size, frees int64
}

func newPostponed() *postponed {
	return &postponed{jobs: map[*drive][]postponedJob{}, smallest: math.MaxInt64}
}

func (p *postponed) hopeless(j job) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return j.size >= p.smallest
}

func (p *postponed) add(names *nameFile, j job) error {
	list, err := names.addAll(j.names)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	d := j.names[0].source.drive
	p.jobs[d] = append(p.jobs[d], postponedJob{list, j.isDir, j.size, j.frees})
	p.smallest = min(p.smallest, j.size)
	p.files += int64(len(j.names))
	p.bytes += j.size
	return nil
}

// transferAll imports every file. Those that find no room are tried again for as long as others make some.
func (im *Import) transferAll(ctx context.Context) error {
	feed, left := im.feedFromWalk, int64(math.MaxInt64)
	for {
		later := newPostponed()
		if err := im.pass(ctx, feed, later); err != nil || later.files == 0 {
			return err
		} else if later.files >= left {
			return fmt.Errorf("the pool has no room for the last %s of files (%d in all), which stay where they are; "+
				"make room, and run the import again: %w", humanize.IBytes(uint64(later.bytes)), later.files, unix.ENOSPC)
		}
		left = later.files
		_ = im.target.daemon.Settle(ctx) // splitting and compacting make room; the next pass shows how much
		feed = func(_ context.Context, d *drive, send func(job) error) error {
			for _, p := range later.jobs[d] {
				names, err := im.names.read(p.list, im.sources)
				if err != nil {
					return err
				} else if err := send(job{names, p.isDir, p.size, p.frees}); err != nil {
					return err
				}
			}
			return nil
		}
	}
}

// pass works through the jobs of all drives side by side, and with Move returns once their sources are removed.
func (im *Import) pass(ctx context.Context, feed feeder, later *postponed) error {
	group, ctx := errgroup.WithContext(ctx)
	queue := newRemovals()
	room := newRoom(im.drives, im.opts.Move, queue.hurry)
	defer context.AfterFunc(ctx, room.wake)()
	group.Go(func() error { return im.removeAll(ctx, queue, room, later) })
	group.Go(func() error {
		defer queue.end()
		return im.eachDrive(ctx, func(ctx context.Context, d *drive) error {
			defer room.finished(d)
			return im.work(ctx, d, feed, func(w *worker, j job) error { return w.transfer(j, room, queue, later) })
		})
	})
	return group.Wait()
}

// work has a few workers do the jobs of one drive.
func (im *Import) work(ctx context.Context, d *drive, feed feeder, do func(*worker, job) error) error {
	group, ctx := errgroup.WithContext(ctx)
	jobs := make(chan job, 64)
	group.Go(func() error {
		defer close(jobs)
		return feed(ctx, d, func(j job) error {
			select {
			case jobs <- j:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	for range copiers {
		group.Go(func() error {
			w := im.newWorker(ctx)
			defer w.close()
			for j := range jobs {
				if err := do(w, j); err != nil || ctx.Err() != nil {
					return cmp.Or(err, ctx.Err())
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// feedFromWalk sends a drive's large files, while there is most room for them, and then the rest as they lie.
func (im *Import) feedFromWalk(ctx context.Context, d *drive, send func(job) error) error {
	sendFile := func(n name, st *unix.Stat_t) (err error) {
		j := job{names: []name{n}, size: dataSize(st), frees: allocated(st)}
		if list, linked := im.links.take(idOf(st)); linked {
			if j.names, err = im.names.read(list, im.sources); err != nil || len(j.names) == 0 {
				return err
			}
		}
		if uint64(len(j.names)) < uint64(st.Nlink) { //nolint:unconvert // the type differs between architectures
			j.frees = 0 // it has names elsewhere
		}
		return send(j)
	}
	sent, cursor := map[name]bool{}, im.newCursor()
	defer cursor.close()
	for _, f := range d.large {
		_, dir, _ := cursor.in(f.name) // the walk reports what cannot be reached
		if st, err := lstat(dir, f.base); err == nil {
			sent[f.name] = true
			if err := sendFile(f.name, st); err != nil {
				return err
			}
		}
	}
	for _, s := range d.sources {
		w := walker{im: im, source: s}
		w.enter = func(dir name, _ *level) error { return send(job{names: []name{dir}, isDir: true}) }
		w.skip = func(n name, err error) {
			if !errors.Is(err, errOwn) {
				im.tally.report(n.path(), err)
			}
		}
		w.file = func(n name, st *unix.Stat_t) error {
			if sent[n] {
				return nil
			}
			return sendFile(n, st)
		}
		if err := w.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

// fail reports a name that cannot be imported. It returns an error only if the import as a whole cannot go on.
func (im *Import) fail(n name, err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	for _, grave := range []error{unix.ENOTCONN, unix.ECONNABORTED, unix.EROFS, unix.EIO} {
		if errors.Is(err, grave) && im.target.root != noFD {
			if gone := im.target.gone(); gone != nil {
				return gone
			}
		}
	}
	im.tally.report(n.path(), err)
	return nil
}

func (w *worker) transfer(j job, room *room, queue *removals, later *postponed) error {
	if j.isDir {
		w.cursor.at(j.names[0].dir)
		if err := w.cursor.prepare(w.buf); errors.Is(err, unix.ENOSPC) {
			return later.add(w.names, j)
		} else if err != nil {
			return w.fail(j.names[0], err)
		}
		return nil
	}
	claim, err := room.admit(w.ctx, j)
	if err != nil {
		return err
	}
	stored, err := w.transferFile(j, later)
	if stored != nil && w.opts.Move {
		stored.claim = claim
		queue.add(stored)
	} else {
		room.release(claim)
	}
	return err
}

// transferFile returns those names of a file that the pool now has, or nil.
func (w *worker) transferFile(j job, later *postponed) (*removal, error) {
	o, err := w.examine(j.names)
	if o == nil {
		w.countDone(j, 0, 0)
		return nil, err
	}
	defer w.release(o)
	lacking := func(p placement) bool { return p.copy == nil }
	isNew := !slices.ContainsFunc(o.placements, func(p placement) bool { return p.copy != nil })
	made, err := 0, error(unix.ENOSPC)
	if !isNew || !later.hopeless(j) {
		made, err = w.store(o)
	}
	if errors.Is(err, unix.ENOSPC) {
		j.names = namesOf(o.placements)
		return nil, later.add(w.names, j)
	}
	for _, p := range o.placements {
		if lacking(p) {
			if err := w.fail(p.name, err); err != nil {
				return nil, err
			}
		}
	}
	o.placements = slices.DeleteFunc(o.placements, lacking)
	w.countDone(j, made, len(o.placements)-made)
	if len(o.placements) == 0 {
		return nil, nil
	}
	return &removal{job: j, placements: o.placements, source: o.st, sum: o.sum, opened: o.opened, isNew: isNew, hasTwins: o.holdsTwinMu}, nil
}

func namesOf(placements []placement) (names []name) {
	for _, p := range placements {
		names = append(names, p.name)
	}
	return names
}

func (im *Import) countDone(j job, made, present int) {
	im.tally.count(func(s *Summary, p *Progress) {
		s.Files += int64(made)
		s.Present += int64(present)
		p.Files += int64(len(j.names))
		p.Bytes += j.size
	})
}
