package pool

import (
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// withDirty counts the bytes that are still in memory as data, for a copy of n that is not put back.
func (p *Pool) withDirty(n *meta.Inode) *meta.Inode {
	if n == nil || !n.IsFile() {
		return n
	}
	if dirty := p.buffer.DirtyBytes(n.Ino); dirty > 0 {
		n.Data = min(n.Size, n.Data+dirty)
	}
	return n
}

// Stat returns an inode.
func (p *Pool) Stat(ino meta.Ino) (n *meta.Inode, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err = tx.Existing(ino)
		p.withDirty(n)
		return err
	})
	return n, err
}

// Change lists attributes to set; nil leaves one alone.
type Change struct {
	Mode, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *meta.Time
	DropSetID      bool
}

// SetAttr changes an inode's attributes.
func (p *Pool) SetAttr(ino meta.Ino, c Change) (n *meta.Inode, err error) {
	if c.Size != nil && (*c.Size < 0 || *c.Size > MaxSize) {
		return nil, ErrTooBig
	} else if c.Size != nil && *c.Size > 0 {
		if err := p.Playback.CheckWritable(ino); err != nil {
			return nil, err
		}
	}
	err = p.update(func(tx *meta.Tx) error {
		find := tx.Existing
		if c.Size != nil {
			find = tx.Regular
		}
		if n, err = find(ino); err != nil {
			return err
		}
		changed := p.Queue.BeforeAccessChange(tx, n)
		n.Ctime = meta.Now()
		if !n.IsDir() && (c.Size != nil || c.UID != nil || c.GID != nil) {
			dropPrivileges(tx, n, c.DropSetID)
		}
		if c.Size != nil {
			p.truncate(tx, n, *c.Size)
		}
		if c.Mode != nil {
			n.Mode = n.Type() | *c.Mode&^syscall.S_IFMT
			chmodACL(tx, n)
		}
		grant(&n.UID, c.UID)
		grant(&n.GID, c.GID)
		grant(&n.Atime, c.Atime)
		grant(&n.Mtime, c.Mtime)
		tx.PutInode(n)
		changed()
		if c.Size != nil {
			p.noteEdit(tx, n)
		}
		tx.OnSuccess(func() { p.withDirty(n) })
		return nil
	})
	return n, err
}

// Xattr returns an extended attribute.
func (p *Pool) Xattr(ino meta.Ino, name string) (value []byte, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := tx.Existing(ino)
		if err != nil {
			return err
		} else if value = tx.Xattr(n, name); value == nil || name == meta.OriginXattr {
			return ErrNoXattr
		}
		return nil
	})
	return value, err
}

// Xattrs lists the names of the extended attributes.
func (p *Pool) Xattrs(ino meta.Ino) (names []string, err error) {
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := tx.Existing(ino)
		if err == nil {
			names = slices.DeleteFunc(tx.Xattrs(n), func(name string) bool { return name == meta.OriginXattr })
		}
		return err
	})
	return names, err
}

// XattrFlags qualify SetXattr.
type XattrFlags uint8

// The flags.
const (
	MustBeNew XattrFlags = 1 << iota
	MustExist
	// Outsider says that the caller is not in the file's group, so setting its ACL clears the set-group-ID bit.
	Outsider
)

// SetXattr sets an extended attribute.
func (p *Pool) SetXattr(ino meta.Ino, name string, value []byte, flags XattrFlags) error {
	if len(value) > MaxXattr || len(name) > MaxXattrName {
		return ErrXattrTooBig
	} else if _, err := p.Gate.Admit(0); err != nil {
		return err
	}
	return p.update(func(tx *meta.Tx) error {
		n, err := tx.Existing(ino)
		if err != nil {
			return err
		}
		changed := p.Queue.BeforeAccessChange(tx, n)
		names := tx.Xattrs(n)
		listed := len(name) + 1
		for _, other := range names {
			listed += len(other) + 1
		}
		switch exists := slices.Contains(names, name); {
		case exists && flags&MustBeNew != 0:
			return ErrExists
		case !exists && flags&MustExist != 0:
			return ErrNoXattr
		case !exists && listed > MaxXattrList:
			return ErrFull
		case name == meta.AccessACL || name == meta.DefaultACL:
			err = setACL(tx, n, name, value, flags&Outsider != 0)
		default:
			tx.PutXattr(n, name, value)
		}
		n.Ctime = meta.Now()
		tx.PutInode(n)
		changed()
		return err
	})
}

// RemoveXattr removes an extended attribute.
func (p *Pool) RemoveXattr(ino meta.Ino, name string) error {
	return p.update(func(tx *meta.Tx) error {
		n, err := tx.Existing(ino)
		if err != nil {
			return err
		} else if tx.Xattr(n, name) == nil && name != meta.AccessACL && name != meta.DefaultACL {
			return ErrNoXattr
		}
		changed := p.Queue.BeforeAccessChange(tx, n)
		tx.DeleteXattr(n, name)
		n.Ctime = meta.Now()
		tx.PutInode(n)
		changed()
		return nil
	})
}
