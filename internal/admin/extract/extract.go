// Package extract copies the files of a pool into a directory, without FUSE. It only reads the pool.
package extract

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Outcome is how a name fell short of an exact copy.
type Outcome string

// The outcomes.
const (
	// Approximate videos are written whole, with stand-ins for their lost frames.
	Approximate Outcome = "approximate"
	// Lost files are written under another name, with zeros for their lost bytes.
	Lost Outcome = "lost"
	// Failed names could not be made.
	Failed Outcome = "failed"
	// Attributes means that the content is there, and the owner, mode, times or an extended attribute is not.
	Attributes Outcome = "attributes"
)

// Finding is one name that is not an exact copy. Paths are from the pool's root.
type Finding struct {
	Path    string  `json:"path"`
	Outcome Outcome `json:"state"`
	// SavedAs is where the remains of a lost file are.
	SavedAs string `json:"saved_as,omitempty"`
	Problem string `json:"problem,omitempty"`
	// These are set for a path that is not UTF-8.
	PathBytes    []byte `json:"path_bytes,omitempty"`
	SavedAsBytes []byte `json:"saved_as_bytes,omitempty"`
}

// Observer is told how the copy goes.
type Observer struct {
	Progress func(done, total int64)
	Found    func(Finding)
}

// Summary counts the names of regular files and their bytes, and the findings.
type Summary struct {
	Files, Bytes int64
	Findings     map[Outcome]int64
}

type copier struct {
	Observer
	Summary
	ctx    context.Context
	pool   *pool.Pool
	top    *os.Root
	total  int64
	buf    []byte
	linked map[meta.Ino]copied // the first copy of each file that has more names
}

// copied is where a file was put, and how well.
type copied struct {
	path  string
	state content.State
}

// place is a directory of the pool and its copy.
type place struct {
	ino  meta.Ino
	path string
	root *os.Root
	file *os.File // for the calls that os.Root lacks, which are given one checked name
}

func (pl place) close() { _ = errors.Join(pl.file.Close(), pl.root.Close()) } // nothing is written through them

func enter(parent *os.Root, name string, ino meta.Ino, at string) (place, error) {
	root, err := parent.OpenRoot(name)
	if err != nil {
		return place{}, err
	}
	file, err := root.Open(".")
	if err != nil {
		return place{}, errors.Join(err, root.Close())
	}
	return place{ino, at, root, file}, nil
}

// CheckTarget refuses a resolved directory that is not empty or absent, or that lies on one of the disks.
func CheckTarget(dir string, diskPaths []string) error {
	for _, disk := range diskPaths {
		if dir == disk || disks.Inside(dir, disk) {
			return fmt.Errorf("%s is part of the pool's disk %s; give a directory elsewhere as the last argument", dir, disk)
		}
	}
	f, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close() //nolint:errcheck // nothing was written
	for {
		names, err := f.Readdirnames(1)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		} else if names[0] != "lost+found" {
			return fmt.Errorf("%s is not empty; give a new or empty directory as the last argument", dir)
		}
	}
}

// Run copies everything that can be read of p, which must not change meanwhile, into dir, and makes that durable.
// It goes on past a file that cannot be read or made, and stops if dir is full.
func Run(ctx context.Context, p *pool.Pool, dir string, o Observer) (Summary, error) {
	c := &copier{Observer: o, ctx: ctx, pool: p, buf: make([]byte, chunk), linked: map[meta.Ino]copied{}}
	c.Findings = map[Outcome]int64{}
	var members []string
	for _, m := range p.Members.Active() {
		members = append(members, m.Path)
	}
	if err := CheckTarget(dir, members); err != nil {
		return c.Summary, err
	}
	err := p.DB.View(func(tx *meta.Tx) error {
		counters := tx.Counters()
		c.total = counters.Inline
		for _, tier := range counters.Tiers {
			c.total += tier.Live
		}
		return nil
	})
	if err == nil {
		err = os.MkdirAll(dir, 0o755)
	}
	if err == nil {
		c.top, err = os.OpenRoot(dir)
	}
	if err == nil {
		err = errors.Join(c.copyTree(), c.top.Close())
	}
	return c.Summary, err
}

func (c *copier) copyTree() error {
	top, err := enter(c.top, ".", meta.Root, ".")
	if err != nil {
		return err
	}
	defer top.close()
	_ = top.file.Chmod(0o700) // closed like every directory until it gets its mode, which reports a failure
	// Directories get their modes and times last: a hard link may have to reach into one that is closed.
	if err := c.each(top, c.create); err != nil {
		return err
	} else if err := c.each(top, c.finishDir); err != nil {
		return err
	}
	root, err := c.pool.Stat(meta.Root)
	if err != nil {
		return err
	}
	c.setAttributes(top, ".", root)
	return unix.Syncfs(int(top.file.Fd()))
}

func (c *copier) note(f Finding) {
	c.Findings[f.Outcome]++
	f.PathBytes, f.SavedAsBytes = text.Exact(f.Path), text.Exact(f.SavedAs)
	f.Problem = text.Line(f.Problem)
	c.Found(f)
}

// visit deals with one name of a directory.
type visit func(in place, e meta.Entry) error

// each visits a directory's names, and returns only an error after which there is no use in going on.
func (c *copier) each(in place, fn visit) error {
	const batch = 4096
	for after := meta.Cookie(0); ; {
		var entries []meta.Entry
		err := c.pool.ReadDir(in.ino, after, false, func(e meta.Entry, _ *meta.Inode) bool {
			entries = append(entries, e)
			after = e.Cookie
			return len(entries) < batch
		})
		if err != nil || len(entries) == 0 {
			return err
		}
		// Files that were made one after another lie next to each other on the disks.
		slices.SortFunc(entries, func(a, b meta.Entry) int { return cmp.Compare(a.Ino, b.Ino) })
		for _, e := range entries {
			err := pool.ErrInvalid
			if e.Name == path.Base(e.Name) && e.Name != "." && e.Name != ".." && e.Name != "/" {
				err = fn(in, e)
			}
			if c.ctx.Err() != nil || errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
				return cmp.Or(c.ctx.Err(), err)
			} else if err != nil {
				c.note(Finding{Path: path.Join(in.path, e.Name), Outcome: Failed, Problem: err.Error()})
			}
		}
	}
}

func (c *copier) descend(in place, e meta.Entry, fn visit) error {
	sub, err := enter(in.root, e.Name, e.Ino, path.Join(in.path, e.Name))
	if err != nil {
		return err
	}
	defer sub.close()
	return c.each(sub, fn)
}

func (c *copier) create(in place, e meta.Entry) error {
	n, err := c.pool.Stat(e.Ino)
	if err != nil {
		return err
	} else if n.IsDir() {
		err := in.root.Mkdir(e.Name, 0o700)
		if err != nil && (!errors.Is(err, os.ErrExist) || in.ino != meta.Root || e.Name != "lost+found") {
			return err
		}
		return c.descend(in, e, c.create)
	}
	first, again := c.linked[n.Ino]
	name := e.Name
	switch {
	case again:
		name = c.nameFor(in, e, first.state)
		err = c.top.Link(first.path, path.Join(in.path, name))
	case n.IsFile():
		name, first.state, err = c.copyFile(in, e, n)
	case n.Type() == syscall.S_IFLNK:
		err = in.root.Symlink(n.Target, name)
	default:
		err = unix.Mknodat(int(in.file.Fd()), name, n.Type()|0o600, int(n.Rdev))
	}
	if err != nil {
		return err
	}
	if n.IsFile() {
		c.Files++
	}
	switch own := path.Join(in.path, e.Name); first.state {
	case content.Approximate:
		c.note(Finding{Path: own, Outcome: Approximate})
	case content.Lost:
		c.note(Finding{Path: own, Outcome: Lost, SavedAs: path.Join(in.path, name)})
	}
	if !again {
		c.setAttributes(in, name, n)
		if n.Links > 1 {
			c.linked[n.Ino] = copied{path.Join(in.path, name), first.state}
		}
	}
	return nil
}

func (c *copier) finishDir(in place, e meta.Entry) error {
	if e.Type != syscall.S_IFDIR {
		return nil
	}
	n, err := c.pool.Stat(e.Ino)
	if err == nil {
		err = c.descend(in, e, c.finishDir)
	}
	if err == nil {
		c.setAttributes(in, e.Name, n)
	}
	return nil // the first pass has reported what is amiss
}
