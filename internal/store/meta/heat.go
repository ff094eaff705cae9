package meta

import (
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/wire"
)

const (
	// policiesKey exists once any policy has been set. It holds the pool's parities as policies last saw them.
	policiesKey = "p"
	hotKind     = 'h' // inode, for each that is Heated or PinnedHot
	walkKind    = 'w' // directory; the value is the last cookie that is done
)

// PolicyXattr holds the policy that is set on an inode, as text.
const PolicyXattr = "user.apprfs.policy"

// The flags of temperature.
const (
	// Heated files are due copies.
	Heated Flags = 1 << (8 + iota)
	// PinnedHot files are Heated by their policy, whenever there is room.
	PinnedHot
)

// SetTemperature replaces n's flags of temperature. The caller puts n.
func (tx *Tx) SetTemperature(n *Inode, flags Flags) {
	const both = Heated | PinnedHot
	if was := n.Flags & both; was == 0 && flags != 0 {
		tx.kv.Put(key(hotKind, uint64(n.Ino)), nil)
	} else if was != 0 && flags == 0 {
		tx.kv.Delete(key(hotKind, uint64(n.Ino)))
	}
	n.Flags = n.Flags&^both | flags
}

// HotFiles lists up to limit files that are Heated or PinnedHot, from an inode on.
func (tx *Tx) HotFiles(from Ino, limit int) []Ino { return numbers(tx, hotKind, from, limit) }

// Policy returns the policy that is set on n itself, if there is one.
func (tx *Tx) Policy(n *Inode) (policy.Policy, bool) {
	text := tx.Xattr(n, PolicyXattr)
	if text == nil {
		return policy.Policy{}, false
	}
	p, err := policy.Parse(string(text))
	if err != nil {
		tx.kv.Corrupt("policy: " + err.Error())
	}
	return p, true
}

// HasPolicies reports whether a policy was ever set. Most pools never need to look for one.
func (tx *Tx) HasPolicies() bool { return tx.kv.Get(policiesKey) != nil }

// NotePolicies records that there are policies, in a pool with these parities, and reports whether that is news.
func (tx *Tx) NotePolicies(pool policy.Parities) (changed bool) {
	value := wire.Uint(wire.Uint(nil, pool.Parity), pool.DeltaParity)
	changed = string(tx.kv.Get(policiesKey)) != string(value)
	if changed {
		tx.kv.Put(policiesKey, value)
	}
	return changed
}

// SetWalk records that a directory's entries after a cookie may not be stored as their policy says.
func (tx *Tx) SetWalk(dir Ino, after Cookie) {
	tx.kv.Put(key(walkKind, uint64(dir)), wire.Uint(nil, after))
}

// EndWalk undoes SetWalk.
func (tx *Tx) EndWalk(dir Ino) { tx.kv.Delete(key(walkKind, uint64(dir))) }

// NextWalk returns a directory that waits to be walked, and where to go on.
func (tx *Tx) NextWalk() (at Link, found bool) {
	for k, value := range tx.kv.Scan(key(walkKind), key(walkKind)) {
		r := wire.NewReader(value)
		at = Link{Ino(lastNumber(k)), wire.Read[Cookie](r)}
		tx.finish(r, "walk")
		return at, true
	}
	return at, false
}
