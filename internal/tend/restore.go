package tend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/conceal"
	"github.com/apprfs/apprfs/internal/video/restore"
)

// restoreAll fills the cache with copies of the approximate videos.
func (t *Tender) restoreAll(ctx context.Context, idle bool) error {
	c := &t.video.cache
	for c.limit > 0 {
		if err := t.listDamaged(ctx); err != nil {
			return err
		}
		ino := c.next()
		if ino == 0 {
			break
		}
		tools, err := t.ffmpeg(ctx, idle)
		if err != nil {
			return err
		}
		of, err := t.restoreToCache(ctx, tools, ino)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		t.noteRestored(ino, of, err)
	}
	return nil
}

// restoreDue reports whether sketching should stop for restoring. The caller has the turn.
func (t *Tender) restoreDue() bool {
	v := &t.video
	return v.cache.limit > 0 && (v.listed.era != t.pool.LossEra() || v.cache.next() != 0)
}

// listDamaged finds the approximate videos if they may have changed, and forgets what no longer holds of others.
func (t *Tender) listDamaged(ctx context.Context) error {
	p, v, c := t.pool, &t.video, &t.video.cache
	era, version := p.LossEra(), p.Version()
	if v.listed.valid && v.listed.era == era && (v.listed.version == version || len(c.damaged) == 0) {
		return nil
	}
	began, damaged := time.Now(), map[meta.Ino]bool{}
	err := t.Damaged(ctx, func(ino meta.Ino, state pool.State) error {
		if state == pool.Approximate && !ino.IsSketch() {
			damaged[ino] = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	if t.waiting.Load() == 0 { // a damaged pool that is being written to is not listed without end
		sleep(ctx, min(10*time.Since(began), time.Minute), nil)
	}
	c.mu.Lock()
	before, copies, failed := c.damaged, maps.Clone(c.copies), maps.Clone(c.failed)
	c.mu.Unlock()
	maps.DeleteFunc(copies, func(ino meta.Ino, _ *cachedCopy) bool { _, ok := t.Restored(ino); return ok })
	maps.DeleteFunc(failed, func(ino meta.Ino, f failedCopy) bool {
		of, err := p.Fingerprint(ino)
		return err != nil || of != f.of || !before[ino]
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	for ino := range copies {
		c.remove(ino)
	}
	c.damaged, c.failed = damaged, failed
	v.listed.era, v.listed.version, v.listed.valid = era, version, true
	return nil
}

func (t *Tender) noteRestored(ino meta.Ino, of pool.Fingerprint, err error) {
	c, log := &t.video.cache, t.pool.Log.WithField("file", t.pool.PathOf(ino))
	if err == nil {
		log.Info("restored a video's lost frames")
		t.video.host.Changed(ino)
		return
	}
	noRoom := errors.Is(err, errCacheFull) || errors.Is(err, errStateFull)
	if !errors.Is(err, errCacheFull) {
		log.WithError(err).Warn("a video could not be restored")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// One that has outgrown the room that it began with would only do so again.
	c.failed[ino] = failedCopy{of, brief(err), c.lastOpened(ino), noRoom && !errors.Is(err, errOutgrown)}
}

var errOutgrown = errors.New("it has grown too large")

func (t *Tender) restoreToCache(ctx context.Context, tools *restore.Tools, ino meta.Ino) (pool.Fingerprint, error) {
	v, c := &t.video, &t.video.cache
	began := func(at time.Time) { v.mu.Lock(); v.restoring = at; v.mu.Unlock() }
	began(time.Now())
	defer began(time.Time{})
	of, err := t.pool.Fingerprint(ino)
	if err != nil {
		return of, err
	}
	f, err := t.restore(ctx, tools, ino, of, func(size, written int64) error { return c.makeRoom(ino, size, written) })
	if err != nil {
		return of, err
	}
	defer discard(f)
	if err := c.keep(ino, of, f); err != nil {
		return of, fmt.Errorf("%w: %w", errOutgrown, err)
	}
	return of, nil
}

// discard ends a temporary file, unless it has been given another name.
func discard(f *os.File) {
	_ = errors.Join(os.Remove(f.Name()), f.Close()) // the next mount removes what is left
}

// restore writes a restored copy to a temporary file in the cache. room is asked before and as the file grows.
func (t *Tender) restore(ctx context.Context, tools *restore.Tools, ino meta.Ino, of pool.Fingerprint, room func(size, written int64) error) (*os.File, error) {
	p, dir := t.pool, t.video.cache.dir
	n, video, err := t.restorable(ino)
	if err != nil {
		return nil, err
	} else if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("restoring needs a state directory that can be written to: %w", err)
	} else if err := room(n.Size, 0); err != nil {
		return nil, err
	}
	var job restore.Job
	if job.Sketch, err = t.sketchOf(ino); err != nil {
		return nil, err
	}
	err = p.WalkDamage(ino, func(w *classify.Window, src conceal.Source) {
		job.Lost = append(job.Lost, restore.LostIn(w, src.Lost)...)
	})
	if err != nil {
		return nil, err
	} else if job.Out, err = os.CreateTemp(dir, "partial-"); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	work, shown, era := t.progress.begin("restore", 0, n.Size), int64(0), p.LossEra()
	defer work.end()
	unchanged := func() error {
		if now, err := p.Fingerprint(ino); err != nil || now != of {
			return pool.ErrChanged
		}
		return nil
	}
	job.Progress = func(done float64) {
		work.advance(int64(done*float64(n.Size)) - shown)
		shown = int64(done * float64(n.Size))
		if info, err := job.Out.Stat(); err == nil {
			if err := room(info.Size(), info.Size()); err != nil {
				stop(fmt.Errorf("%w: %w", errOutgrown, err))
			}
		}
		if now := p.LossEra(); now != era {
			if era = now; unchanged() != nil {
				stop(pool.ErrChanged)
			}
		}
	}
	err = t.withVideo(&fileReader{pool: p, ino: ino, read: p.ReadConcealed}, n.Size, video.Container, func(v restore.Video) error {
		job.Video = v
		return tools.Restore(ctx, job)
	})
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = fmt.Errorf("%w: %w", errOutgrown, errStateFull)
	}
	if err = cmp.Or(unchanged(), context.Cause(ctx), err); err != nil {
		discard(job.Out)
		return nil, err
	}
	return job.Out, nil
}

// restorable says why a file cannot be restored, if it cannot.
func (t *Tender) restorable(ino meta.Ino) (*meta.Inode, *meta.Video, error) {
	var n *meta.Inode
	video, err := view(t.pool, func(tx *meta.Tx) *meta.Video {
		if n = tx.Inode(ino); n == nil {
			return nil
		}
		return tx.Video(n)
	})
	if err != nil {
		return nil, nil, err
	}
	switch state, err := t.pool.State(ino); {
	case err != nil || n == nil:
		return nil, nil, cmp.Or(err, pool.ErrStale)
	case video == nil && n.Flags&meta.NotVideo != 0:
		return nil, nil, errors.New("it is not a video; only a video's lost frames can be restored")
	case state == pool.Lost:
		return nil, nil, errors.New("it has lost key data, such as key frames, sound or tables, which cannot be redrawn; " +
			"bring back a disk, or replace it from a backup")
	case state != pool.Approximate || video == nil:
		return nil, nil, errors.New("it is exact, so there is nothing to restore")
	}
	return n, video, nil
}

// WithRestored runs fn on a restored copy of a video, which is made now unless the cache has it.
func (t *Tender) WithRestored(ctx context.Context, ino meta.Ino, fn func(*io.SectionReader) error) error {
	return t.withRestored(ctx, ino, func(content *io.SectionReader, _ pool.Fingerprint) error { return fn(content) })
}

func (t *Tender) withRestored(ctx context.Context, ino meta.Ino, fn func(*io.SectionReader, pool.Fingerprint) error) error {
	ctx, done := t.hurry(ctx)
	defer done()
	t.pool.Members.Check()
	if _, _, err := t.restorable(ino); err != nil {
		return err
	}
	of, err := t.pool.Fingerprint(ino)
	if err != nil {
		return err
	}
	t.Opened(ino)
	f, err := t.cachedOrMade(ctx, ino, of)
	if err != nil {
		return err
	}
	defer f.Close() //nolint:errcheck // it is only read from here on
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return fn(io.NewSectionReader(f, 0, info.Size()), of)
}

func (t *Tender) cachedOrMade(ctx context.Context, ino meta.Ino, of pool.Fingerprint) (*os.File, error) {
	c := &t.video.cache
	cached := func() *os.File {
		found, _ := t.Restored(ino)
		f, _ := t.OpenCopy(found) // one that cannot be opened is made again
		return f
	}
	if f := cached(); f != nil {
		return f, nil
	}
	release, err := t.takeTurn(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	if f := cached(); f != nil {
		return f, nil
	}
	tools, err := t.ffmpeg(ctx, false)
	if err != nil {
		return nil, err
	}
	f, err := t.restore(ctx, tools, ino, of, func(size, written int64) error {
		if c.free() < size-written {
			return errStateFull
		}
		return nil
	})
	if err != nil {
		return nil, err
	} else if c.keep(ino, of, f) == nil {
		t.noteRestored(ino, of, nil)
	} else {
		_ = os.Remove(f.Name()) // the next mount removes what is left
	}
	return f, nil
}

// Adopt makes a video's restored copy the file, for good, and returns the new file.
func (t *Tender) Adopt(ctx context.Context, ino meta.Ino) (adopted meta.Ino, err error) {
	p := t.pool
	if p.ReadOnly != "" {
		return 0, fmt.Errorf("the pool is read-only: %s", p.ReadOnly)
	}
	err = t.withRestored(ctx, ino, func(content *io.SectionReader, of pool.Fingerprint) (err error) {
		adopted, err = p.Adopt(ctx, ino, of, content)
		return err
	})
	if adopted != 0 {
		t.video.host.Changed(adopted)
		p.Log.WithField("file", p.PathOf(adopted)).Warn("a restored copy has been adopted in place of a damaged video")
	}
	if errors.Is(err, pool.ErrFull) && adopted == 0 {
		err = errors.New("the pool has no room for the restored copy beside the damaged file; delete files or add a disk")
	}
	return adopted, err
}
