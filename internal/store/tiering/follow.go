package tiering

import (
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

// Each function here is called before a change to an inode. Its result is called afterwards, once the inode has
// been put, and queues whatever the change has left in the wrong class.

// BeforeLinking precedes n's gaining or losing a name.
func (q *Queue) BeforeLinking(tx *meta.Tx, n *meta.Inode) (after func()) {
	if n == nil || !n.IsDir() && !n.IsFile() {
		return func() {}
	} else if !tx.HasPolicies() {
		return func() { q.rules.QueueIfAway(tx, n) }
	}
	r := q.rules.Resolver(tx)
	before, parent := r.Target(n), n.Home.Dir
	wasPersonal := n.IsDir() && r.personal(n)
	return func() {
		if n.Links == 0 {
			return
		}
		q.rules.QueueIfAway(tx, n)
		// A walk that is under way misses what moves behind it.
		_, walking := tx.NextWalk()
		r := q.rules.Resolver(tx)
		t := r.Target(n)
		othersDiffer := n.IsDir() && n.Home.Dir != parent && (wasPersonal || r.personal(n))
		if (walking || othersDiffer || !t.Equal(before)) && (n.IsDir() || q.rules.Misplaced(tx, n, t)) {
			q.reapply(tx, n)
		}
	}
}

// BeforeRename precedes a user's moving n. A tree keeps its protection where that user may not weaken it.
func (q *Queue) BeforeRename(tx *meta.Tx, n *meta.Inode, by policy.User) (after func()) {
	keepFloor := q.rules.keepFloor(tx, n, by)
	follow := q.BeforeLinking(tx, n)
	return func() {
		keepFloor()
		follow()
	}
}

// BeforeAccessChange precedes a change to n's owner, mode or ACL, which decide how far the policies of ordinary
// users reach.
func (q *Queue) BeforeAccessChange(tx *meta.Tx, n *meta.Inode) (after func()) {
	if !n.IsDir() && !n.IsFile() || !tx.HasPolicies() {
		return func() {}
	}
	owner, access, origin := n.UID, accessTo(tx, n), tx.Origin(n)
	return func() {
		if n.UID == owner && accessTo(tx, n) == access {
			return
		}
		// A setter that was only implied by the owner must not change with it.
		tx.PutOrigin(n, origin)
		tx.PutInode(n)
		if r := q.rules.Resolver(tx); r.personal(n) && (n.IsDir() || q.rules.Misplaced(tx, n, r.Target(n))) {
			q.reapply(tx, n)
		}
	}
}

// keepFloor precedes a user's moving n or changing its policy. If n is a directory that then hands down less, what
// it handed down before stays for the files beyond that user's reach.
func (r *Rules) keepFloor(tx *meta.Tx, n *meta.Inode, by policy.User) (after func()) {
	if n == nil || !n.IsDir() || by == policy.Root || !tx.HasPolicies() {
		return func() {}
	}
	before, parent := r.Resolver(tx).forStrangers(n), n.Home.Dir
	return func() {
		now := r.Resolver(tx)
		lowered := now.forStrangers(n).Below(before, now.pool)
		if n.Home.Dir != parent {
			// The new place may have a third user's policy, which reaches that user's files in the tree.
			lowered = lowered || now.level(n).settings.Below(before, now.pool)
		}
		if lowered {
			origin := tx.Origin(n)
			origin.Keep(policy.Floor{Against: by, Settings: before}, now.pool)
			tx.PutOrigin(n, origin)
			tx.PutInode(n)
		}
	}
}
