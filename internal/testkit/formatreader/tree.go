package formatreader

import (
	"fmt"
	"path"
	"time"

	"github.com/zeebo/xxh3"
)

// Ino is an inode number.
type Ino uint64

const root Ino = 1

const (
	typeDirectory = 4
	typeFile      = 8
)

// Inode is the value of a key i.
type Inode struct {
	Ino                                  Ino
	Mode, UID, GID, Links, Device, Flags uint64
	Size, Mapped, Data                   int64
	Accessed, Modified, Changed, Born    time.Time
	Target                               string

	directory, cookie uint64
}

// IsFile reports whether it is a regular file.
func (n Inode) IsFile() bool { return n.Mode>>12 == typeFile }

// Major returns a device's major number.
func (n Inode) Major() uint64 { return n.Device >> 8 & 0xfff }

// Minor returns a device's minor number.
func (n Inode) Minor() uint64 { return n.Device&0xff | n.Device>>20<<8 }

func (r *record) time() time.Time { return time.Unix(r.signed(), r.upTo(999_999_999)) }

// Inode looks one up.
func (p *Pool) Inode(ino Ino) (Inode, error) {
	r := p.value(key('i', uint64(ino)))
	n := Inode{
		Ino: ino, Mode: r.number(), UID: r.number(), GID: r.number(), Links: r.number(), Device: r.number(), Flags: r.number(),
		Size: r.size(), Mapped: r.size(), Data: r.size(),
		Accessed: r.time(), Modified: r.time(), Changed: r.time(), Born: r.time(),
		directory: r.number(), cookie: r.number(), Target: string(r.bytes()),
	}
	if err := r.end(); err != nil {
		return n, fmt.Errorf("inode %d: %w", ino, err)
	}
	return n, nil
}

// Tree returns the inode of each name in the pool, by its path from the root, which is ".".
func (p *Pool) Tree() (map[string]Inode, error) {
	top, err := p.Inode(root)
	if err != nil {
		return nil, err
	}
	tree := map[string]Inode{}
	return tree, p.walk(tree, ".", top)
}

func (p *Pool) walk(tree map[string]Inode, at string, dir Inode) error {
	tree[at] = dir
	entries := p.Keys('d', uint64(dir.Ino))
	if dir.Mode>>12 == typeDirectory && dir.Size != int64(len(entries)) {
		return fmt.Errorf("%q has size %d and %d names", at, dir.Size, len(entries))
	}
	for _, k := range entries {
		r, cookie := p.value(k), keyNumber(k, 1)
		ino, kind, name := Ino(r.number()), r.number(), r.bytes()
		if err := r.end(); err != nil {
			return fmt.Errorf("a name in %q: %w", at, err)
		}
		child := path.Join(at, string(name))
		n, err := p.Inode(ino)
		_, further := p.values[key('l', uint64(ino), uint64(dir.Ino), cookie)]
		switch {
		case err != nil:
			return fmt.Errorf("%q: %w", child, err)
		case cookie != 3+(xxh3.HashSeed(name, p.Config.Seed)>>2):
			return fmt.Errorf("%q has the wrong cookie", child)
		case kind != n.Mode>>12:
			return fmt.Errorf("%q has type %d and mode %o", child, kind, n.Mode)
		case further == (n.directory == uint64(dir.Ino) && n.cookie == cookie):
			return fmt.Errorf("%q must be named by either its inode or a key l", child)
		}
		if err := p.walk(tree, child, n); err != nil {
			return err
		}
	}
	return nil
}

// Xattrs returns an inode's extended attributes, as programs see them.
func (p *Pool) Xattrs(ino Ino) map[string][]byte {
	all := map[string][]byte{}
	for _, k := range p.Keys('x', uint64(ino)) {
		if name := k[9:]; name != "trusted.apprfs.origin" {
			all[name] = p.values[k]
		}
	}
	return all
}
