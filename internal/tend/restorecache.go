package tend

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Copy is a restored video in the cache. Its bytes never change.
type Copy struct {
	Ino  meta.Ino
	Path string
	Size int64
	// Serial tells it from every other copy of this mount.
	Serial uint64
}

const copyName = "%d-%016x" // inode, fingerprint

type cachedCopy struct {
	Copy
	of   pool.Fingerprint
	used time.Time
	// It is known to be of the video as that was at this era and change time.
	era   uint64
	ctime meta.Time
}

// failedCopy keeps a video from being tried again until it changes, or if there was no room, is opened again.
type failedCopy struct {
	of     pool.Fingerprint
	why    string
	opened time.Time
	retry  bool
}

// restoredCache is the directory of restored copies. Its files' names and times are all that it stores.
type restoredCache struct {
	dir   string
	limit int64

	mu      sync.Mutex
	copies  map[meta.Ino]*cachedCopy
	failed  map[meta.Ino]failedCopy
	damaged map[meta.Ino]bool
	// opened holds the last few thousand files that were opened, in two generations.
	opened [2]map[meta.Ino]time.Time
	serial uint64
}

func (c *restoredCache) load(stateDir string, limit int64) {
	c.copies, c.failed, c.opened[0] = map[meta.Ino]*cachedCopy{}, map[meta.Ino]failedCopy{}, map[meta.Ino]time.Time{}
	if stateDir == "" {
		return
	}
	c.dir, c.limit = filepath.Join(stateDir, "restored"), limit
	entries, _ := os.ReadDir(c.dir) // there is none before the first copy
	for _, e := range entries {
		var ino meta.Ino
		var of pool.Fingerprint
		_, unnamed := fmt.Sscanf(e.Name(), copyName, &ino, &of)
		if info, err := e.Info(); unnamed == nil && err == nil && info.Mode().IsRegular() && c.path(ino, of) == filepath.Join(c.dir, e.Name()) {
			c.add(ino, of, info.Size(), info.ModTime())
		} else {
			_ = os.Remove(filepath.Join(c.dir, e.Name())) // left by a crash; the next mount tries again
		}
	}
	c.evict(c.limit, time.Now())
}

func (c *restoredCache) path(ino meta.Ino, of pool.Fingerprint) string {
	return filepath.Join(c.dir, fmt.Sprintf(copyName, ino, of))
}

// add, remove, evict and lastOpened need the lock.
func (c *restoredCache) add(ino meta.Ino, of pool.Fingerprint, size int64, used time.Time) {
	c.remove(ino)
	c.serial++
	c.copies[ino] = &cachedCopy{Copy: Copy{ino, c.path(ino, of), size, c.serial}, of: of, used: used}
}

// remove does not disturb a player, which has the file open.
func (c *restoredCache) remove(ino meta.Ino) {
	if old := c.copies[ino]; old != nil {
		_ = os.Remove(old.Path) // the next mount finds what is left
		delete(c.copies, ino)
	}
}

// evict removes copies that were last used before a time, oldest first, if that brings the rest down to most bytes.
func (c *restoredCache) evict(most int64, before time.Time) bool {
	var total, old int64
	for _, e := range c.copies {
		if total += e.Size; e.used.Before(before) {
			old += e.Size
		}
	}
	if total <= most || total-old > most {
		return total <= most
	}
	for _, e := range slices.SortedFunc(maps.Values(c.copies), func(a, b *cachedCopy) int { return a.used.Compare(b.used) }) {
		if total > most {
			total -= e.Size
			c.remove(e.Ino)
		}
	}
	return true
}

func (c *restoredCache) lastOpened(ino meta.Ino) time.Time {
	if at, ok := c.opened[0][ino]; ok {
		return at
	}
	return c.opened[1][ino]
}

var (
	errCacheFull = errors.New("there is no room for its restored copy in the cache; raise --restore-cache, or run: apprfs restore -o")
	errStateFull = errors.New("the state directory's filesystem has no room for the restored video; free some, or choose another with --state-dir")
)

// spare is the room that restoring leaves to the index.
const spare = 64 << 20

func (c *restoredCache) free() int64 {
	var fs unix.Statfs_t
	if unix.Statfs(c.dir, &fs) != nil {
		return 0
	}
	return int64(fs.Bavail)*int64(fs.Bsize) - spare //nolint:unconvert // its type differs by architecture
}

// makeRoom clears the way for a copy of size bytes, of which some are written. Only copies that have gone unused
// since the video was opened give way, so two videos cannot push each other out in turn.
func (c *restoredCache) makeRoom(ino meta.Ino, size, written int64) error {
	free := c.free()
	c.mu.Lock()
	defer c.mu.Unlock()
	var total int64
	for _, e := range c.copies {
		total += e.Size
	}
	switch byLimit, byDisk := c.limit-size, total+free+written-size; {
	case c.evict(min(byLimit, byDisk), c.lastOpened(ino)):
		return nil
	case byLimit < byDisk:
		return errCacheFull
	}
	return errStateFull
}

// keep gives a finished temporary file its place.
func (c *restoredCache) keep(ino meta.Ino, of pool.Fingerprint, f *os.File) error {
	info, err := f.Stat()
	if err == nil {
		err = errors.Join(c.makeRoom(ino, info.Size(), info.Size()), f.Sync())
	}
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// A copy that nobody has asked for is the first to go.
	used := c.lastOpened(ino)
	if used.IsZero() {
		used = time.Unix(1, 0)
	}
	c.remove(ino)
	if err := errors.Join(os.Chtimes(f.Name(), used, used), os.Rename(f.Name(), c.path(ino, of))); err != nil {
		return err
	}
	c.add(ino, of, info.Size(), used)
	delete(c.failed, ino)
	return nil
}

func (c *restoredCache) failure(ino meta.Ino) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.failed[ino].why
}

// wanted reports whether a damaged video has no copy and may be tried. The caller holds the lock.
func (c *restoredCache) wanted(ino meta.Ino) bool {
	f, failed := c.failed[ino]
	return c.damaged[ino] && c.copies[ino] == nil && (!failed || f.retry && c.lastOpened(ino).After(f.opened))
}

// next returns the video to restore now, or 0: the one opened last, and else the newest.
func (c *restoredCache) next() (best meta.Ino) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ino := range c.damaged {
		if order := c.lastOpened(ino).Compare(c.lastOpened(best)); c.wanted(ino) && (order > 0 || order == 0 && ino > best) {
			best = ino
		}
	}
	return best
}

func (c *restoredCache) report() RestoreReport {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := RestoreReport{Videos: int64(len(c.copies)), LimitBytes: c.limit}
	for _, e := range c.copies {
		r.Bytes += e.Size
	}
	for ino := range c.damaged {
		if c.wanted(ino) {
			r.Waiting++
		} else if c.copies[ino] == nil {
			r.Failed++
		}
	}
	return r
}

// Opened notes that a program has opened a file, or its restored copy.
func (t *Tender) Opened(ino meta.Ino) {
	const generation = 4096
	c, now := &t.video.cache, time.Now()
	if c.limit == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.opened[0]) >= generation {
		c.opened = [2]map[meta.Ino]time.Time{{}, c.opened[0]}
	}
	c.opened[0][ino] = now
	if e := c.copies[ino]; e != nil {
		e.used = now
		_ = os.Chtimes(e.Path, now, now) // it only orders evictions after the next mount
	} else if c.wanted(ino) {
		t.video.wake.Raise()
	}
}

// Restored returns the restored copy of a video, if it is approximate and has one.
func (t *Tender) Restored(ino meta.Ino) (Copy, bool) {
	c, p := &t.video.cache, t.pool
	c.mu.Lock()
	e := c.copies[ino]
	if e == nil {
		c.mu.Unlock()
		return Copy{}, false
	}
	known := *e
	c.mu.Unlock()
	era := p.LossEra()
	n, err := p.Stat(ino)
	if err != nil || n.Links == 0 {
		return Copy{}, false
	} else if known.era == era && known.ctime == n.Ctime {
		return known.Copy, true
	}
	if now, err := p.Fingerprint(ino); err != nil || now != known.of || !p.IsApproximate(ino) {
		return Copy{}, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e.era, e.ctime = era, n.Ctime
	return known.Copy, true
}

// RestoredCopies returns every copy that Restored would.
func (t *Tender) RestoredCopies() (all []Copy) {
	c := &t.video.cache
	c.mu.Lock()
	videos := slices.Collect(maps.Keys(c.copies))
	c.mu.Unlock()
	for _, ino := range videos {
		if found, ok := t.Restored(ino); ok {
			all = append(all, found)
		}
	}
	return all
}

// OpenCopy opens a copy. If its file has been deleted, the video is restored again.
func (t *Tender) OpenCopy(of Copy) (*os.File, error) {
	c := &t.video.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.copies[of.Ino]; e == nil || e.Copy != of {
		return nil, os.ErrNotExist
	}
	f, err := os.Open(of.Path)
	if errors.Is(err, os.ErrNotExist) {
		c.remove(of.Ino)
		t.video.wake.Raise()
	}
	return f, err
}
