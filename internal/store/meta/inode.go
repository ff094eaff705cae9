package meta

import (
	"syscall"
	"time"

	"github.com/apprfs/apprfs/internal/wire"
)

// Ino numbers an inode. No number is used twice.
type Ino uint64

// Root is the top directory.
const Root Ino = 1

// Time is a timestamp with the full range that Linux allows.
type Time struct {
	Sec  int64
	Nsec uint32
}

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// Time converts t.
func (t Time) Time() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

// Flags spare lookups of other keys.
type Flags uint32

// The flags.
const (
	// HasXattrs is set once an extended attribute has been.
	HasXattrs Flags = 1 << iota
	// NotVideo means that the first bytes rule a video out.
	NotVideo
	// HasVideo means that there is a Video record. Only such a file has split extents.
	HasVideo
)

// Restored marks an adopted restored copy, until its content is replaced.
const Restored Flags = 1 << 16

// Inode is a file of any type.
type Inode struct {
	Ino                         Ino
	Mode, UID, GID, Links, Rdev uint32
	Flags                       Flags
	// Size is bytes, or in a directory the number of names.
	Size int64
	// Mapped is where the extents end; they cover all before it. Beyond is a hole, or data still in memory.
	Mapped int64
	// Data is the bytes of the extents that are not holes.
	Data                       int64
	Atime, Mtime, Ctime, Btime Time
	// Home is one of its names; zero for the root and for a file with none.
	Home Link
	// Target is where a symbolic link points.
	Target string
}

// Type returns the S_IFMT bits.
func (n *Inode) Type() uint32 { return n.Mode & syscall.S_IFMT }

// IsDir reports whether n is a directory.
func (n *Inode) IsDir() bool { return n.Type() == syscall.S_IFDIR }

// IsFile reports whether n is a regular file.
func (n *Inode) IsFile() bool { return n.Type() == syscall.S_IFREG }

func (n *Inode) append(b []byte) []byte {
	for _, v := range [...]uint32{n.Mode, n.UID, n.GID, n.Links, n.Rdev, uint32(n.Flags)} {
		b = wire.Uint(b, v)
	}
	b = wire.Uint(wire.Uint(wire.Uint(b, n.Size), n.Mapped), n.Data)
	for _, t := range [...]Time{n.Atime, n.Mtime, n.Ctime, n.Btime} {
		b = wire.Uint(wire.Int(b, t.Sec), t.Nsec)
	}
	return wire.Bytes(wire.Uint(wire.Uint(b, n.Home.Dir), n.Home.Cookie), n.Target)
}

func readInode(ino Ino, r *wire.Reader) *Inode {
	n := &Inode{Ino: ino}
	for _, v := range [...]*uint32{&n.Mode, &n.UID, &n.GID, &n.Links, &n.Rdev, (*uint32)(&n.Flags)} {
		*v = wire.Read[uint32](r)
	}
	if n.IsDir() {
		// An older release could count a directory's names down below zero.
		n.Size = max(0, int64(wire.Read[uint64](r)))
	} else {
		n.Size = wire.Read[int64](r)
	}
	n.Mapped = wire.Read[int64](r)
	n.Data = wire.Read[int64](r)
	for _, t := range [...]*Time{&n.Atime, &n.Mtime, &n.Ctime, &n.Btime} {
		*t = Time{r.Int(), wire.Read[uint32](r)}
	}
	n.Home = Link{wire.Read[Ino](r), wire.Read[Cookie](r)}
	n.Target = string(r.Bytes())
	return n
}

// Inode returns an inode, or nil if there is none. Changes to it take effect through PutInode.
func (tx *Tx) Inode(ino Ino) *Inode {
	value := tx.kv.Get(key(inodeKind, uint64(ino)))
	if value == nil {
		return nil
	}
	r := wire.NewReader(value)
	n := readInode(ino, r)
	tx.finish(r, "inode")
	return n
}

// NeedInode returns an inode that another record names.
func (tx *Tx) NeedInode(ino Ino) *Inode {
	n := tx.Inode(ino)
	if n == nil {
		tx.kv.Corrupt("an inode that is in use is missing")
	}
	return n
}

// PutInode stores n.
func (tx *Tx) PutInode(n *Inode) {
	tx.kv.Put(key(inodeKind, uint64(n.Ino)), n.append(make([]byte, 0, 80)))
}

// NewInode gives n a number and stores it.
func (tx *Tx) NewInode(n *Inode) {
	c := tx.count()
	n.Ino = c.NextIno
	c.NextIno++
	c.Inodes++
	tx.PutInode(n)
}

// DeleteInode removes an orphan that has no extents left.
func (tx *Tx) DeleteInode(n *Inode) {
	if n.Flags&HasXattrs != 0 {
		for _, name := range tx.Xattrs(n) {
			tx.DeleteXattr(n, name)
		}
	}
	if n.IsFile() {
		tx.Dequeue(n.Ino)
		tx.SetGatherQueued(n.Ino, false)
		tx.SetVideo(n, nil)
	}
	tx.SetOrphan(n.Ino, false)
	tx.kv.Delete(key(inodeKind, uint64(n.Ino)))
	tx.count().Inodes--
}

// SetOrphan records whether an inode has no name, so that it is reclaimed even after a crash.
func (tx *Tx) SetOrphan(ino Ino, orphan bool) {
	if orphan {
		tx.kv.Put(key(orphanKind, uint64(ino)), nil)
	} else {
		tx.kv.Delete(key(orphanKind, uint64(ino)))
	}
}

// Orphans lists the inodes that have no name.
func (tx *Tx) Orphans() []Ino { return numbers[Ino](tx, orphanKind, 0, -1) }

// The attributes that hold POSIX ACLs.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
)

func xattrKey(n *Inode, name string) string { return key(xattrKind, uint64(n.Ino)) + name }

// Xattr returns an extended attribute, or nil.
func (tx *Tx) Xattr(n *Inode, name string) []byte {
	if n.Flags&HasXattrs == 0 {
		return nil
	}
	return tx.kv.Get(xattrKey(n, name))
}

// Xattrs lists the names of the extended attributes.
func (tx *Tx) Xattrs(n *Inode) (names []string) {
	if n.Flags&HasXattrs == 0 {
		return nil
	}
	prefix := xattrKey(n, "")
	for k := range tx.kv.Scan(prefix, prefix) {
		names = append(names, k[len(prefix):])
	}
	return names
}

// PutXattr stores a copy of value. The caller then puts n.
func (tx *Tx) PutXattr(n *Inode, name string, value []byte) {
	n.Flags |= HasXattrs
	tx.kv.Put(xattrKey(n, name), append([]byte{}, value...))
}

// DeleteXattr removes an extended attribute, if it is there.
func (tx *Tx) DeleteXattr(n *Inode, name string) {
	if tx.Xattr(n, name) != nil {
		tx.kv.Delete(xattrKey(n, name))
	}
}
