package pool

import (
	"encoding/binary"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// The kernel enforces POSIX ACLs; we keep the mode in step and pass defaults on.
//
// An ACL is a version (4 bytes) and then entries of tag (2), permissions (2) and id (4), all little-endian.
const (
	aclVersion = 2
	aclEntry   = 8

	tagOwner = 0x01
	tagGroup = 0x04
	tagMask  = 0x10
	tagOther = 0x20
)

type acl struct {
	raw []byte
	// classes are the offsets of the permissions that mirror the mode: other, group (or mask), owner.
	classes [3]int
}

func parseACL(b []byte) (acl, bool) {
	a := acl{raw: slices.Clone(b)}
	if len(b)%aclEntry != 4 || binary.LittleEndian.Uint32(b) != aclVersion {
		return a, false
	}
	for at := 4; at < len(b); at += aclEntry {
		// The kernel sorts entries by tag, so a mask comes after the group's entry and takes its place.
		switch binary.LittleEndian.Uint16(b[at:]) {
		case tagOther:
			a.classes[0] = at + 2
		case tagGroup, tagMask:
			a.classes[1] = at + 2
		case tagOwner:
			a.classes[2] = at + 2
		}
	}
	return a, !slices.Contains(a.classes[:], 0)
}

func (a acl) mode() (mode uint32) {
	for i, at := range a.classes {
		mode |= uint32(a.raw[at]&7) << (3 * i)
	}
	return mode
}

// applyTo gives n these permission bits, and the ACL to go with them unless the mode says it all.
func (a acl) applyTo(tx *meta.Tx, n *meta.Inode, mode uint32) {
	for i, at := range a.classes {
		a.raw[at] = byte(mode >> (3 * i) & 7)
	}
	n.Mode = n.Mode&^0o777 | mode&0o777
	if len(a.raw) > 4+len(a.classes)*aclEntry {
		tx.PutXattr(n, meta.AccessACL, a.raw)
	} else {
		tx.DeleteXattr(n, meta.AccessACL)
	}
}

func setACL(tx *meta.Tx, n *meta.Inode, name string, value []byte, outsider bool) error {
	a, ok := parseACL(value)
	switch {
	case !ok:
		return ErrInvalid
	case name == meta.DefaultACL:
		tx.PutXattr(n, name, value)
	default:
		a.applyTo(tx, n, a.mode())
		if outsider {
			n.Mode &^= syscall.S_ISGID
		}
	}
	return nil
}

func chmodACL(tx *meta.Tx, n *meta.Inode) {
	if a, ok := parseACL(tx.Xattr(n, meta.AccessACL)); ok {
		a.applyTo(tx, n, n.Mode)
	}
}

// inheritACL applies dir's default ACL to a new inode, and reports whether there is one. It replaces the umask.
func inheritACL(tx *meta.Tx, dir, n *meta.Inode) bool {
	a, ok := parseACL(tx.Xattr(dir, meta.DefaultACL))
	if !ok {
		return false
	}
	if n.IsDir() {
		tx.PutXattr(n, meta.DefaultACL, a.raw)
	}
	a.applyTo(tx, n, n.Mode&a.mode())
	return true
}
