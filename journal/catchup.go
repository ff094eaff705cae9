package journal

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/disks"
)

// Admit checks that a disk that has turned up has no changes of its own, and lets the journal read from it.
func (j *Journal) Admit(d *disks.Disk) error {
	branches, _ := findBranches([]*disks.Disk{d})
	j.logMu.Lock()
	defer j.logMu.Unlock()
	if slices.ContainsFunc(branches, func(b *branch) bool { return !j.log.follows(b.lastWrite) }) {
		return diverged("the mounted pool", d.Path)
	}
	j.log.sources = append(slices.DeleteFunc(slices.Clone(j.log.sources), func(s *disks.Disk) bool { return !s.Readable() }), d)
	return nil
}

// Replicate says which disks keep a copy from now on, and how many must hold a batch before Commit returns.
// It catches up those that are behind, and returns them.
func (j *Journal) Replicate(members []*disks.Disk, quorum int) (behind []*disks.Disk) {
	j.upkeep.Lock()
	defer j.upkeep.Unlock()
	j.logMu.Lock()
	joining := j.log.absent(members)
	j.log.joining = joining
	sources, files := j.log.origins(), j.log.allFiles()
	j.logMu.Unlock()

	// The bulk is copied while commits go on; enlist then copies what they added.
	stale := make([]bool, len(joining))
	each(joining, func(i int, d *disks.Disk) {
		copied, err := catchUp(d, sources, files, false)
		stale[i] = copied || err != nil
	})
	for i, d := range joining {
		if stale[i] {
			behind = append(behind, d)
		}
	}

	j.logMu.Lock()
	defer j.logMu.Unlock()
	j.log.members, j.log.quorum, j.log.joining = members, quorum, nil
	// A disk that is left out may be erased next, so nothing may still be on its way there.
	j.log.drain()
	if err := j.log.enlist(); err != nil {
		j.opts.Log.WithError(err).Warn("a disk has no current copy of the journal")
	}
	return behind
}

// Guard names a function that may refuse to let the journal go on with just the disks that still hold it. A batch
// that misses its quorum is acknowledged only with its consent. It must not call the journal.
func (j *Journal) Guard(permit func(holders []*disks.Disk) error) {
	j.logMu.Lock()
	defer j.logMu.Unlock()
	j.log.guard = permit
}

func each(all []*disks.Disk, fn func(int, *disks.Disk)) {
	var wg sync.WaitGroup
	for i, d := range all {
		wg.Go(func() { fn(i, d) })
	}
	wg.Wait()
}

// absent returns those of the disks that work but have no replica.
func (l *replicatedLog) absent(among []*disks.Disk) []*disks.Disk {
	return slices.DeleteFunc(slices.Clone(among), func(d *disks.Disk) bool {
		return !d.Writable() || slices.Contains(l.joining, d) ||
			slices.ContainsFunc(l.replicas, func(r *replica) bool { return r.disk == d })
	})
}

// enlist starts a replica on every member that can take one. It fails if one that still works cannot.
func (l *replicatedLog) enlist() error {
	l.retriedAt = time.Now()
	joining, files := l.absent(l.members), l.allFiles()
	started, failures := make([]*replica, len(joining)), make([]error, len(joining))
	each(joining, func(i int, d *disks.Disk) {
		b := findBallast(d)
		_, err := catchUp(d, l.origins(), files, false)
		// A disk that the quorum can do without keeps its ballast until it is needed.
		for errors.Is(err, syscall.ENOSPC) && len(l.replicas) < l.quorum && b.dropOne(l.segment.Size, l.priority) {
			_, err = catchUp(d, l.origins(), files, false)
		}
		if err == nil {
			started[i] = startReplica(d, b, l.refused[d])
		} else if d.Writable() {
			failures[i] = fmt.Errorf("%s: %w", d.Path, err)
		}
	})
	for _, r := range started {
		if r != nil {
			l.replicas = append(l.replicas, r)
			l.open = false
			delete(l.refused, r.disk)
			if !slices.Contains(l.sources, r.disk) {
				l.sources = append(slices.Clip(l.sources), r.disk)
			}
		}
	}
	return errors.Join(failures...)
}

// catchUp makes d hold files, durably, and no others. Unless thorough, a disk whose newest segment is whole is
// trusted with the older ones. The newest is copied last, so that holds after a crash too.
func catchUp(d *disks.Disk, sources origins, files []file, thorough bool) (copied bool, err error) {
	entries, err := d.List(Dir)
	if err != nil || len(files) == 0 {
		return false, err
	}
	newest := files[len(files)-1]
	sound := func(f file) bool { return (&fileCopy{disk: d, id: f.ID}).holds(f.Size) }
	trusted := !thorough && sound(newest)
	for _, f := range files {
		listed := slices.ContainsFunc(entries, func(e disks.Entry) bool { return e.Name == f.ID.base() && e.Size >= f.Size })
		switch {
		case !listed || !trusted && !sound(f):
			copied = true
			err = copyFile(d, sources, f)
		case !trusted || f == newest:
			// A daemon that was killed may have left its last frame in the page cache only.
			err = d.Sync(f.ID.path())
		}
		if err != nil {
			return copied, err
		}
	}
	return copied, removeOthers(d, entries, files)
}

func copyFile(to *disks.Disk, sources origins, f file) error {
	r := readFile(sources.disks, f.ID)
	return to.Replace(f.ID.path(), func(w disks.Writer) error {
		var buf []byte
		for off := int64(0); off < f.Size; {
			frame := sources.kept(f.ID, off)
			if frame == nil {
				frame = r.frame(off)
			}
			if frame == nil {
				return fmt.Errorf("no disk can read %s at offset %d", f.ID.path(), off)
			}
			buf = append(buf, frame...)
			off += int64(len(frame))
			if len(buf) >= readAhead || off >= f.Size {
				if err := w.Write(buf); err != nil {
					return err
				}
				buf = buf[:0]
			}
		}
		return nil
	})
}

func removeOthers(d *disks.Disk, entries []disks.Entry, keep []file) error {
	for _, e := range entries {
		name := Dir + "/" + e.Name
		if !isBallast(name) && !slices.ContainsFunc(keep, func(f file) bool { return f.ID.base() == e.Name }) {
			if err := d.Remove(name); err != nil {
				return err
			}
		}
	}
	return nil
}

// Scrub checks every frame of every copy and the whole index, mends them, and returns how many needed it.
func (j *Journal) Scrub() (mended int, err error) {
	if mended, err = j.scrubCopies(); err != nil {
		return mended, err
	}
	rebuilt, err := j.Verify()
	if rebuilt {
		mended++
	}
	return mended, err
}

func (j *Journal) scrubCopies() (mended int, err error) {
	j.upkeep.Lock()
	defer j.upkeep.Unlock()
	j.logMu.Lock()
	l := j.log
	l.drain()
	replicas, files := slices.Clone(l.replicas), l.allFiles()
	j.logMu.Unlock()
	for _, r := range replicas {
		if !slices.ContainsFunc(files, func(f file) bool { return !(&fileCopy{disk: r.disk, id: f.ID}).holds(f.Size) }) {
			continue
		}
		r.disk.Blame()
		mended++
		j.logMu.Lock()
		r.failed.Store(true)
		l.prune()
		<-r.stopped
		_, failed := catchUp(r.disk, l.origins(), l.allFiles(), true)
		err = errors.Join(err, failed, l.enlist())
		j.logMu.Unlock()
	}
	return mended, err
}

// drain waits until no replica lags.
func (l *replicatedLog) drain() {
	answers := make(chan error, len(l.replicas))
	for _, r := range l.replicas {
		r.send(func(*replica) error { return nil }, answers)
	}
	for range l.replicas {
		if <-answers != nil {
			l.open = false
		}
	}
	l.prune()
}
