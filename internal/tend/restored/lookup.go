package restored

import (
	"errors"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// Opened notes that a program has opened a file, or its restored copy.
func (j *Job) Opened(ino meta.Ino) {
	const generation = 4096
	c, now := &j.cache, time.Now()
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
		j.parts.Lane.Wake()
	}
}

// Find returns the restored copy of a video, if it is approximate and has one.
func (j *Job) Find(ino meta.Ino) (Copy, bool) {
	c := &j.cache
	c.mu.Lock()
	e := c.copies[ino]
	if e == nil {
		c.mu.Unlock()
		return Copy{}, false
	}
	known := *e
	c.mu.Unlock()
	era := j.parts.Losses.Era()
	n, err := j.parts.DB.Inode(ino)
	if err != nil || n.Links == 0 {
		return Copy{}, false
	} else if known.era == era && known.ctime == n.Ctime {
		return known.Copy, true
	}
	if j.parts.Videos.CheckUnchanged(ino, known.of) != nil || !j.parts.Videos.IsApproximate(ino) {
		return Copy{}, false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e.era, e.ctime = era, n.Ctime
	return known.Copy, true
}

// All returns every copy that Find would.
func (j *Job) All() (all []Copy) {
	c := &j.cache
	c.mu.Lock()
	videos := slices.Collect(maps.Keys(c.copies))
	c.mu.Unlock()
	for _, ino := range videos {
		if found, ok := j.Find(ino); ok {
			all = append(all, found)
		}
	}
	return all
}

// Open opens a copy. If its file has been deleted, the video is restored again.
func (j *Job) Open(of Copy) (*os.File, error) {
	c := &j.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.copies[of.Ino]; e == nil || e.Copy != of {
		return nil, os.ErrNotExist
	}
	f, err := os.Open(of.Path)
	if errors.Is(err, os.ErrNotExist) {
		c.remove(of.Ino)
		j.parts.Lane.Wake()
	}
	return f, err
}

// Caveats lists how the last copy that was made of a video differs from it, besides in its lost pictures.
func (j *Job) Caveats(ino meta.Ino) []string {
	j.cache.mu.Lock()
	defer j.cache.mu.Unlock()
	return j.cache.caveats[ino].List()
}
