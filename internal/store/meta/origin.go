package meta

import "github.com/apprfs/apprfs/internal/store/policy"

// OriginXattr holds a policy.Origin, and is hidden from programs. It is an attribute so that every release of format 1
// can keep and delete it, and in the trusted namespace so that none lets an ordinary user write it.
const OriginXattr = "trusted.apprfs.origin"

// Origin returns who is behind n's policy. A policy with no recorded setter counts as set by n's owner.
func (tx *Tx) Origin(n *Inode) policy.Origin {
	o := policy.ParseOrigin(string(tx.Xattr(n, OriginXattr)))
	if text := string(tx.Xattr(n, PolicyXattr)); text != o.Policy {
		o.Setter = policy.User(n.UID)
		o.Policy = text
	}
	return o
}

// PutOrigin stores n's origin, unless its owner implies it. The caller then puts n.
func (tx *Tx) PutOrigin(n *Inode, o policy.Origin) {
	if len(o.Floors) > 0 || o.Policy != "" && o.Setter != policy.User(n.UID) {
		tx.PutXattr(n, OriginXattr, []byte(o.String()))
	} else {
		tx.DeleteXattr(n, OriginXattr)
	}
}

// NoteOrigins records that policies are applied with regard to who set them, and reports whether that is news. The
// mark is an attribute of inode 0, which no release shows.
func (tx *Tx) NoteOrigins() (news bool) {
	mark := xattrKey(&Inode{}, OriginXattr)
	if tx.kv.Get(mark) != nil {
		return false
	}
	tx.kv.Put(mark, []byte{})
	return true
}
