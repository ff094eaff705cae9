package pool

import (
	"strings"
	"syscall"

	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/pool/writeback"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

func checkName(name string) error {
	if len(name) > MaxName {
		return ErrNameTooLong
	} else if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
		return ErrInvalid
	}
	return nil
}

// directory returns the directory in which a name is to be looked up or changed.
func directory(tx *meta.Tx, ino meta.Ino, name string) (*meta.Inode, error) {
	dir := tx.Inode(ino)
	switch {
	case dir == nil || dir.Links == 0:
		return nil, ErrNotFound
	case !dir.IsDir():
		return nil, ErrNotDir
	}
	return dir, checkName(name)
}

func touch(tx *meta.Tx, dir *meta.Inode, t meta.Time) {
	dir.Mtime, dir.Ctime = t, t
	tx.PutInode(dir)
}

// Lookup returns the inode of a name.
func (p *Pool) Lookup(dir meta.Ino, name string) (found *meta.Inode, err error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	err = p.DB.View(func(tx *meta.Tx) error {
		found = p.withDirty(tx.Lookup(dir, name))
		if found == nil {
			return ErrNotFound
		}
		return nil
	})
	return found, err
}

// ReadDir passes on the entries after a cookie, until fn returns false. With inodes, each comes with its inode.
func (p *Pool) ReadDir(dir meta.Ino, after meta.Cookie, inodes bool, fn func(meta.Entry, *meta.Inode) bool) error {
	return p.DB.View(func(tx *meta.Tx) error {
		for e := range tx.Entries(dir, after) {
			var n *meta.Inode
			if inodes {
				n = p.withDirty(tx.NeedInode(e.Ino))
			}
			if !fn(e, n) {
				break
			}
			after = e.Cookie // should the transaction be run again
		}
		return nil
	})
}

// Node describes an inode that is to be made.
type Node struct {
	Mode, Umask, UID, GID, Rdev uint32
	Target                      string
}

// Make creates a file of any type.
func (p *Pool) Make(parent meta.Ino, name string, node Node) (made *meta.Inode, err error) {
	if len(node.Target) > MaxTarget {
		return nil, ErrNameTooLong
	} else if _, err := p.Gate.Admit(0); err != nil {
		return nil, err
	}
	err = p.update(func(tx *meta.Tx) error {
		dir, err := directory(tx, parent, name)
		if err != nil {
			return err
		} else if tx.Lookup(parent, name) != nil {
			return ErrExists
		}
		made = newInode(tx, dir, node)
		made.Links = 1
		if made.IsDir() {
			made.Links = 2
			dir.Links++
		}
		if err := tx.AddName(parent, name, made); err != nil {
			return err
		}
		dir.Size++
		if made.IsFile() && p.Uses.NewFilesHot() {
			tx.SetTemperature(made, meta.Heated)
			tx.OnSuccess(func() { p.Uses.RankFirst(heat.ID(made.Ino)) })
		}
		tx.PutInode(made)
		if tiering.SidecarKind(name) != tiering.NoSidecar {
			p.Rules.QueueIfAway(tx, made)
		}
		touch(tx, dir, made.Ctime)
		return nil
	})
	return made, err
}

// MakeNameless creates a regular file that has no name yet, and holds it once.
func (p *Pool) MakeNameless(parent meta.Ino, node Node) (made *meta.Inode, err error) {
	if _, err := p.Gate.Admit(0); err != nil {
		return nil, err
	}
	err = p.update(func(tx *meta.Tx) error {
		dir, err := tx.Existing(parent)
		if err != nil {
			return err
		}
		made = newInode(tx, dir, node)
		tx.PutInode(made)
		tx.OnSuccess(func() { p.Orphans.Hold(made.Ino) })
		p.Orphans.Add(tx, made.Ino)
		return nil
	})
	return made, err
}

func newInode(tx *meta.Tx, dir *meta.Inode, node Node) *meta.Inode {
	t := meta.Now()
	n := &meta.Inode{
		Mode: node.Mode, UID: node.UID, GID: node.GID, Rdev: node.Rdev, Target: node.Target, Size: int64(len(node.Target)),
		Atime: t, Mtime: t, Ctime: t, Btime: t,
	}
	if dir.Mode&syscall.S_ISGID != 0 {
		n.GID = dir.GID
		if n.IsDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	tx.NewInode(n)
	if n.Type() != syscall.S_IFLNK && !inheritACL(tx, dir, n) {
		n.Mode &^= node.Umask & 0o777
	}
	return n
}

// Link gives a file one more name.
func (p *Pool) Link(ino, parent meta.Ino, name string) (n *meta.Inode, err error) {
	if _, err := p.Gate.Admit(0); err != nil {
		return nil, err
	}
	err = p.update(func(tx *meta.Tx) error {
		dir, err := directory(tx, parent, name)
		if err != nil {
			return err
		}
		if n, err = tx.Existing(ino); err != nil {
			return err
		} else if n.IsDir() {
			return ErrIsDir
		} else if err := p.link(tx, dir, name, n); err != nil {
			return err
		}
		p.withDirty(n)
		return nil
	})
	return n, err
}

// link gives n a name in dir, and puts both.
func (p *Pool) link(tx *meta.Tx, dir *meta.Inode, name string, n *meta.Inode) error {
	if n.Links >= MaxLinks {
		return ErrTooManyLinks
	} else if tx.Lookup(dir.Ino, name) != nil {
		return ErrExists
	}
	moved, wasNameless := p.Queue.BeforeLinking(tx, n), n.Home == meta.Link{}
	if err := tx.AddName(dir.Ino, name, n); err != nil {
		return err
	}
	n.Links++
	n.Ctime = meta.Now()
	dir.Size++
	if wasNameless {
		p.Trash.Named(tx, n)
	}
	tx.PutInode(n)
	moved()
	touch(tx, dir, n.Ctime)
	return nil
}

// Remove takes away the name of an empty directory, or if not isDir, of anything else.
func (p *Pool) Remove(parent meta.Ino, name string, isDir bool) error {
	p.Trash.LookForRoom()
	return p.Commits.Delete(p.forProgram(func(tx *meta.Tx) error {
		dir, err := directory(tx, parent, name)
		if err != nil {
			return err
		}
		n, t := tx.Lookup(parent, name), meta.Now()
		if n == nil {
			return ErrNotFound
		} else if err := p.unlink(tx, dir, name, n, isDir, t); err != nil {
			return err
		}
		touch(tx, dir, t)
		p.Commits.NoteRemoval(tx, writeback.Removal{Dir: parent, Name: name, Ino: n.Ino})
		return nil
	}))
}

// unlink removes n's name from dir, which the caller puts. The name goes to the trash.
func (p *Pool) unlink(tx *meta.Tx, dir *meta.Inode, name string, n *meta.Inode, wantDir bool, t meta.Time) error {
	switch {
	case n.IsDir() && !wantDir:
		return ErrIsDir
	case wantDir && !n.IsDir():
		return ErrNotDir
	case wantDir && !tx.IsEmpty(n.Ino):
		return ErrNotEmpty
	case wantDir:
		n.Links = 1
		dir.Links--
	}
	moved := func() {}
	if n.Links > 1 {
		moved = p.Queue.BeforeLinking(tx, n)
	}
	tx.RemoveName(dir.Ino, name, n)
	dir.Size = max(0, dir.Size-1) // an older release could leave the count too low
	n.Links--
	n.Ctime = t
	if n.Links == 0 {
		tx.SetTemperature(n, 0)
	}
	if held := p.Trash.Keep(tx, dir, name, n, t); !held && n.Links == 0 {
		p.Orphans.Add(tx, n.Ino)
	}
	tx.PutInode(n)
	moved()
	return nil
}

// RenameMode says what becomes of a name that is in the way.
type RenameMode uint8

// The modes.
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Rename moves a name, atomically, for root.
func (p *Pool) Rename(fromIno meta.Ino, fromName string, toIno meta.Ino, toName string, mode RenameMode) error {
	return p.RenameAs(policy.Root, fromIno, fromName, toIno, toName, mode)
}

// RenameAs is Rename for any user. A tree that it moves keeps its protection where that user may not weaken it.
func (p *Pool) RenameAs(by policy.User, fromIno meta.Ino, fromName string, toIno meta.Ino, toName string, mode RenameMode) error {
	p.Trash.LookForRoom()
	return p.update(func(tx *meta.Tx) error {
		from, err := directory(tx, fromIno, fromName)
		if err != nil {
			return err
		}
		to, err := directory(tx, toIno, toName)
		if err != nil {
			return err
		} else if toIno == fromIno {
			to = from
		}
		n, other, t := tx.Lookup(fromIno, fromName), tx.Lookup(toIno, toName), meta.Now()
		moved, otherMoved := p.Queue.BeforeRename(tx, n, by), func() {}
		switch {
		case n == nil, other == nil && mode == Exchange:
			return ErrNotFound
		case other != nil && mode == NoReplace:
			return ErrExists
		case other != nil && other.Ino == n.Ino:
			return nil
		case encloses(tx, n, to), mode == Exchange && encloses(tx, other, from):
			return ErrInvalid
		case mode == Exchange:
			otherMoved = p.Queue.BeforeRename(tx, other, by)
			tx.RemoveName(toIno, toName, other)
			p.Commits.NoteRemoval(tx, writeback.Removal{Dir: toIno, Name: toName, Ino: other.Ino, Moved: true})
		case other != nil && encloses(tx, other, from):
			return ErrNotEmpty
		case other != nil:
			if err := p.unlink(tx, to, toName, other, n.IsDir(), t); err != nil {
				return err
			}
			p.Commits.NoteRemoval(tx, writeback.Removal{Dir: toIno, Name: toName, Ino: other.Ino, Heir: n.Ino})
		}
		tx.RemoveName(fromIno, fromName, n)
		p.Commits.NoteRemoval(tx, writeback.Removal{Dir: fromIno, Name: fromName, Ino: n.Ino, Moved: true})
		if err = rehome(tx, n, from, to, toName, t); err == nil && mode == Exchange {
			err = rehome(tx, other, to, from, fromName, t)
		}
		if err != nil {
			return err
		}
		if n.IsDir() || mode == Exchange && other.IsDir() {
			p.Trash.Moved(tx)
		}
		touch(tx, from, t)
		touch(tx, to, t)
		moved()
		otherMoved()
		return nil
	})
}

func rehome(tx *meta.Tx, n, from, to *meta.Inode, name string, t meta.Time) error {
	from.Size = max(0, from.Size-1)
	to.Size++
	n.Ctime = t
	if n.IsDir() {
		from.Links--
		to.Links++
	}
	err := tx.AddName(to.Ino, name, n)
	tx.PutInode(n)
	return err
}

// encloses reports whether dir is top or lies below it.
func encloses(tx *meta.Tx, top, dir *meta.Inode) bool {
	for top.IsDir() && dir.Ino != top.Ino && dir.Ino != meta.Root {
		dir = tx.NeedInode(dir.Home.Dir)
	}
	return dir.Ino == top.Ino
}
