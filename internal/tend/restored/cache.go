package restored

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

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/video/playback"
	"github.com/apprfs/apprfs/internal/video/restore"
)

// Copy is a restored video in the cache. Its bytes never change.
type Copy struct {
	Ino  meta.Ino
	Path string
	Size int64
	// Serial tells it from every other copy of this mount.
	Serial uint64
}

const copyName = "%d-%016x-%x" // inode, fingerprint, caveats

type cachedCopy struct {
	Copy
	of   playback.Fingerprint
	used time.Time
	// It is known to be of the video as that was at this era and change time.
	era   content.Era
	ctime meta.Time
}

// failedCopy keeps a video from being tried again until it changes, or if there was no room, is opened again.
type failedCopy struct {
	of     playback.Fingerprint
	why    string
	opened time.Time
	retry  bool
}

// cache is the directory of restored copies. Its files' names and times are all that it stores.
type cache struct {
	dir   string
	limit int64

	mu      sync.Mutex
	copies  map[meta.Ino]*cachedCopy
	failed  map[meta.Ino]failedCopy
	damaged map[meta.Ino]bool
	// caveats are those of each video's last copy, whether that was kept or not.
	caveats map[meta.Ino]restore.Caveats
	// opened holds the last few thousand files that were opened, in two generations.
	opened [2]map[meta.Ino]time.Time
	serial uint64
}

func (c *cache) load(stateDir string, limit int64) {
	c.copies, c.failed, c.opened[0] = map[meta.Ino]*cachedCopy{}, map[meta.Ino]failedCopy{}, map[meta.Ino]time.Time{}
	c.caveats = map[meta.Ino]restore.Caveats{}
	if stateDir == "" {
		return
	}
	c.dir = filepath.Join(stateDir, "restored")
	c.limit = limit
	entries, _ := os.ReadDir(c.dir) // there is none before the first copy
	for _, e := range entries {
		var ino meta.Ino
		var of playback.Fingerprint
		var caveats restore.Caveats
		_, unnamed := fmt.Sscanf(e.Name(), copyName, &ino, &of, &caveats)
		c.caveats[ino] = caveats
		if info, err := e.Info(); unnamed == nil && err == nil && info.Mode().IsRegular() && c.path(ino, of) == filepath.Join(c.dir, e.Name()) {
			c.add(ino, of, info.Size(), info.ModTime())
		} else {
			_ = os.Remove(filepath.Join(c.dir, e.Name())) // left by a crash; the next mount tries again
		}
	}
	c.evict(c.limit, time.Now())
}

// path, add, remove, evict and lastOpened need the lock.
func (c *cache) path(ino meta.Ino, of playback.Fingerprint) string {
	return filepath.Join(c.dir, fmt.Sprintf(copyName, ino, of, c.caveats[ino]))
}

func (c *cache) add(ino meta.Ino, of playback.Fingerprint, size int64, used time.Time) {
	c.remove(ino)
	c.serial++
	c.copies[ino] = &cachedCopy{Copy: Copy{ino, c.path(ino, of), size, c.serial}, of: of, used: used}
}

// remove does not disturb a player, which has the file open.
func (c *cache) remove(ino meta.Ino) {
	if old := c.copies[ino]; old != nil {
		_ = os.Remove(old.Path) // the next mount finds what is left
		delete(c.copies, ino)
	}
}

// evict removes copies that were last used before a time, oldest first, if that brings the rest down to most bytes.
func (c *cache) evict(most int64, before time.Time) bool {
	var total, old int64
	for _, e := range c.copies {
		total += e.Size
		if e.used.Before(before) {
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

func (c *cache) lastOpened(ino meta.Ino) time.Time {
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

func (c *cache) free() int64 {
	var fs unix.Statfs_t
	if unix.Statfs(c.dir, &fs) != nil {
		return 0
	}
	return int64(fs.Bavail)*int64(fs.Bsize) - spare //nolint:unconvert // its type differs by architecture
}

// makeRoom clears the way for a copy of size bytes, of which some are written. Only copies that have gone unused
// since the video was opened give way, so two videos cannot push each other out in turn.
func (c *cache) makeRoom(ino meta.Ino, size, written int64) error {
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
func (c *cache) keep(ino meta.Ino, of playback.Fingerprint, f *os.File) error {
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

func (c *cache) noteCaveats(ino meta.Ino, caveats restore.Caveats) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.caveats[ino] = caveats
}

func (c *cache) failure(ino meta.Ino) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.failed[ino].why
}

// wanted reports whether a damaged video has no copy and may be tried. The caller holds the lock.
func (c *cache) wanted(ino meta.Ino) bool {
	f, failed := c.failed[ino]
	return c.damaged[ino] && c.copies[ino] == nil && (!failed || f.retry && c.lastOpened(ino).After(f.opened))
}

// next returns the video to restore now, or 0: the one opened last, and else the newest.
func (c *cache) next() (best meta.Ino) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ino := range c.damaged {
		if order := c.lastOpened(ino).Compare(c.lastOpened(best)); c.wanted(ino) && (order > 0 || order == 0 && ino > best) {
			best = ino
		}
	}
	return best
}

func (c *cache) report() Report {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := Report{Videos: int64(len(c.copies)), LimitBytes: c.limit}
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
