package importer

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// level is one directory, open in each source that has it, and in the pool.
type level struct {
	base string
	// sources holds noFD for those that lack it, and refused the reason if there is something that cannot be entered.
	sources []int
	refused []error
	// dest is noFD while the pool lacks the directory. blocked says why it cannot have it, if something is in the way.
	dest    int
	blocked error
	// prepared says that dest is ready for files, and inherits that it gives them an ACL.
	prepared, inherits bool
}

// cursor is one goroutine's place in all the trees. It keeps the directories above that place open, so a step to a
// neighbour is cheap.
type cursor struct {
	im *Import
	// levels start with the roots, which belong to the Import.
	levels []*level
	path   string
}

func (im *Import) newCursor() *cursor {
	top := &level{dest: im.target.root, refused: make([]error, len(im.sources))}
	for _, s := range im.sources {
		top.sources = append(top.sources, s.root)
	}
	return &cursor{im: im, levels: []*level{top}}
}

func (c *cursor) close() { c.leaveBelow(0) }

func (c *cursor) leaveBelow(depth int) {
	for _, l := range c.levels[depth+1:] {
		closeFD(l.dest)
		for _, fd := range l.sources {
			closeFD(fd)
		}
	}
	c.levels = c.levels[:depth+1]
}

// at moves to a directory. The level is good until the cursor leaves it.
func (c *cursor) at(path string) *level {
	if path != c.path {
		depth := 0
		for base := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
			depth++
			if depth == len(c.levels) || c.levels[depth].base != base {
				c.leaveBelow(depth - 1)
				c.levels = append(c.levels, c.open(c.levels[depth-1], base))
			}
		}
		c.leaveBelow(depth)
		c.path = path
	}
	return c.levels[len(c.levels)-1]
}

// in moves to the directory of a name, and returns it as the name's source has it.
func (c *cursor) in(n name) (l *level, dir int, err error) {
	l = c.at(n.dir)
	if dir = l.sources[n.source.index]; dir == noFD {
		return l, noFD, cmp.Or(l.refused[n.source.index], error(unix.ENOENT))
	}
	return l, dir, nil
}

func (c *cursor) open(parent *level, base string) *level {
	l := &level{base: base, dest: noFD, blocked: parent.blocked, refused: make([]error, len(parent.sources))}
	for i, above := range parent.sources {
		fd := noFD
		if above != noFD {
			fd, l.refused[i] = c.openSource(above, base)
		}
		l.sources = append(l.sources, fd)
	}
	if parent.dest != noFD {
		l.blocked = c.openDest(parent, l)
	}
	return l
}

func (c *cursor) openSource(above int, base string) (int, error) {
	fd, err := openDir(above, base)
	if errors.Is(err, unix.ENOENT) {
		return noFD, nil
	} else if errors.Is(err, unix.ELOOP) {
		return noFD, unix.ENOTDIR
	} else if err != nil {
		return noFD, err
	}
	var st unix.Stat_t
	if err = unix.Fstat(fd, &st); err == nil {
		err = c.im.mayEnter(fd, &st)
	}
	if err != nil {
		closeFD(fd)
		return noFD, err
	}
	return fd, nil
}

func (c *cursor) openDest(parent, l *level) error {
	fd, err := openDir(parent.dest, l.base)
	var st unix.Stat_t
	switch {
	case errors.Is(err, unix.ENOENT):
		return nil
	case errors.Is(err, unix.ENOTDIR), errors.Is(err, unix.ELOOP):
		return verdict{Clash, "it is a directory, and the pool has something else of that name"}
	case err != nil:
		return fmt.Errorf("opening it in the pool: %w", err)
	case unix.Fstat(fd, &st) != nil || st.Dev != c.im.target.fence.poolDev:
		closeFD(fd)
		return verdict{Clash, "another filesystem is mounted at its place in the pool"}
	}
	l.dest = fd
	return nil
}

// clash returns why the directory cannot be merged, or nil.
func (l *level) clash(sources []*source) error {
	if l.blocked != nil || l.dest != noFD {
		return l.blocked
	}
	for i, refused := range l.refused {
		if errors.Is(refused, unix.ENOTDIR) {
			return verdict{Clash, "it is a directory, and " + sources[i].path + " has something else of that name"}
		}
	}
	return nil
}

// prepare makes the cursor's directory, and those above it, ready for files.
func (c *cursor) prepare(buf []byte) error {
	if c.levels[len(c.levels)-1].prepared {
		return nil
	}
	c.im.dirMu.Lock()
	defer c.im.dirMu.Unlock()
	for depth, l := range c.levels {
		if l.prepared {
			continue
		} else if l.blocked != nil {
			return l.blocked
		}
		if l.dest == noFD {
			parent := c.levels[depth-1]
			if err := unix.Mkdirat(parent.dest, l.base, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
				return fmt.Errorf("making its directory: %w", err)
			} else if err := c.openDest(parent, l); err != nil || l.dest == noFD {
				return cmp.Or(err, error(errChanged))
			}
		}
		if err := adoptDir(l, buf); err != nil {
			return err
		}
		_, err := unix.Fgetxattr(l.dest, meta.DefaultACL, nil)
		l.inherits = err == nil
		l.prepared = true
	}
	return nil
}

// refresh finds the directories that another goroutine has made in the pool since the cursor came to them.
func (c *cursor) refresh() error {
	for depth, l := range c.levels {
		if depth > 0 && l.dest == noFD && l.blocked == nil && c.levels[depth-1].dest != noFD {
			l.blocked = c.openDest(c.levels[depth-1], l)
		}
		if l.blocked != nil {
			return l.blocked
		}
	}
	return nil
}
