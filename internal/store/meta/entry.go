package meta

import (
	"encoding/binary"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/internal/wire"
)

// Cookie is a name's place in its directory: a keyed hash, so that it never moves, whatever else changes.
type Cookie uint64

// FirstCookie leaves room below for "." and "..".
const FirstCookie Cookie = 3

// ErrCollision means that another name in the directory has the same 62-bit hash.
var ErrCollision = errors.New("the name collides with another in its directory")

// Link locates a name.
type Link struct {
	Dir    Ino
	Cookie Cookie
}

// Entry is a name in a directory.
type Entry struct {
	Cookie Cookie
	Name   string
	Ino    Ino
	Type   uint32
}

func (tx *Tx) linkTo(dir Ino, name string) Link {
	return Link{dir, FirstCookie + Cookie(xxh3.HashStringSeed(name, tx.db.seed)>>2)}
}

func (l Link) key() string { return key(entryKind, uint64(l.Dir), uint64(l.Cookie)) }

func (l Link) extraKey(ino Ino) string {
	return key(linkKind, uint64(ino), uint64(l.Dir), uint64(l.Cookie))
}

func readEntry(cookie Cookie, r *wire.Reader) Entry {
	return Entry{Cookie: cookie, Ino: wire.Read[Ino](r), Type: wire.Read[uint32](r) << 12, Name: string(r.Bytes())}
}

func (tx *Tx) entry(cookie Cookie, r *wire.Reader) Entry {
	e := readEntry(cookie, r)
	tx.finish(r, "directory entry")
	return e
}

// Lookup returns the inode of a name, or nil.
func (tx *Tx) Lookup(dir Ino, name string) *Inode {
	l := tx.linkTo(dir, name)
	if value := tx.kv.Get(l.key()); value != nil {
		if e := tx.entry(l.Cookie, wire.NewReader(value)); e.Name == name {
			return tx.NeedInode(e.Ino)
		}
	}
	return nil
}

// Entries yields the names of a directory that come after a cookie.
func (tx *Tx) Entries(dir Ino, after Cookie) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for k, value := range tx.kv.Scan(key(entryKind, uint64(dir)), Link{dir, after + 1}.key()) {
			if !yield(tx.entry(Cookie(lastNumber(k)), wire.NewReader(value))) {
				return
			}
		}
	}
}

// IsEmpty reports whether a directory has no names.
func (tx *Tx) IsEmpty(dir Ino) bool {
	for range tx.Entries(dir, 0) {
		return false
	}
	return true
}

// AddName gives n a name that is not in use. The caller counts links and puts n.
func (tx *Tx) AddName(dir Ino, name string, n *Inode) error {
	l := tx.linkTo(dir, name)
	if tx.kv.Get(l.key()) != nil {
		return ErrCollision
	}
	tx.kv.Put(l.key(), wire.Bytes(wire.Uint(wire.Uint(nil, n.Ino), n.Type()>>12), name))
	if n.Home == (Link{}) {
		n.Home = l
	} else {
		tx.kv.Put(l.extraKey(n.Ino), nil)
	}
	return nil
}

// RemoveName takes one of its names from n. The caller counts links afterwards, and puts n.
func (tx *Tx) RemoveName(dir Ino, name string, n *Inode) {
	l := tx.linkTo(dir, name)
	tx.kv.Delete(l.key())
	if l == n.Home {
		n.Home = Link{}
		for other := range tx.extraLinks(n) {
			n.Home = other
			break
		}
		l = n.Home
		if l == (Link{}) {
			return
		}
	}
	tx.kv.Delete(l.extraKey(n.Ino))
}

func (tx *Tx) extraLinks(n *Inode) iter.Seq[Link] {
	return func(yield func(Link) bool) {
		if n.IsDir() || n.Links < 2 {
			return
		}
		prefix := key(linkKind, uint64(n.Ino))
		for k := range tx.kv.Scan(prefix, prefix) {
			if !yield(Link{Ino(binary.BigEndian.Uint64([]byte(k[len(prefix):]))), Cookie(lastNumber(k))}) {
				return
			}
		}
	}
}

// Links returns where all of n's names are.
func (tx *Tx) Links(n *Inode) []Link {
	if n.Home == (Link{}) {
		return nil
	}
	return slices.AppendSeq([]Link{n.Home}, tx.extraLinks(n))
}

// Name returns the last part of a link's path.
func (tx *Tx) Name(l Link) string { return tx.entry(l.Cookie, tx.need(l.key())).Name }

// Path spells out a link from the root, with no leading slash.
func (tx *Tx) Path(l Link) string {
	var names []string
	for ; l != (Link{}); l = tx.NeedInode(l.Dir).Home {
		names = append(names, tx.Name(l))
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}
