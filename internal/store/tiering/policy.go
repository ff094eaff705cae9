package tiering

import (
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

// maxParity is the most that a pool's own Reed-Solomon code may have, too.
const maxParity = 32

// PolicyInfo is what `apprfs policy get` reports.
type PolicyInfo struct {
	// Policy is all that holds, and Own the part that is set here; it is empty if all is inherited.
	Policy string `json:"policy"`
	Own    string `json:"own"`
	policy.Protection
	policy.Place
}

// Describe reports n's policy in a pool of so many disks.
func (r *Rules) Describe(tx *meta.Tx, n *meta.Inode, disks int) PolicyInfo {
	resolver, pool := r.Resolver(tx), r.Parities()
	own, set := tx.Policy(n)
	all := policy.Policy{Settings: resolver.holds(n), Key: own.Key}
	info := PolicyInfo{
		Policy: all.String(), Protection: policy.Protection{Parities: all.In(pool), Key: own.Key},
		Place: policy.Place{
			MaxParity: min(maxParity, disks-1), PoolParity: pool.Parity, Directory: n.IsDir(),
			InheritedParity: resolver.inherited(n).In(pool).Parity,
			Format1:         r.features.Load().format < meta.Format2, FixedLayout: !IsFlexible(r.scheme),
		},
	}
	if set {
		info.Own = own.String()
	}
	return info
}

// SetPolicy gives n a policy of its own for a user, or with nil takes it away, and queues what has to move. It puts n.
func (q *Queue) SetPolicy(tx *meta.Tx, n *meta.Inode, by policy.User, wanted *policy.Policy) {
	if !tx.HasPolicies() {
		tx.NoteOrigins()
	}
	before := q.rules.Describe(tx, n, 0).Policy
	wasPersonal := q.rules.Resolver(tx).personal(n)
	keepFloor := q.rules.keepFloor(tx, n, by)
	if wanted != nil {
		tx.NotePolicies(q.rules.Parities())
		tx.PutXattr(n, meta.PolicyXattr, []byte(wanted.String()))
	} else {
		tx.DeleteXattr(n, meta.PolicyXattr)
	}
	origin := tx.Origin(n)
	origin.Setter = by
	if by == policy.Root {
		origin.Floors = nil
	}
	tx.PutOrigin(n, origin)
	tx.PutInode(n)
	keepFloor()
	// What holds for the owner's files tells nothing of the other users' files below.
	if q.rules.Describe(tx, n, 0).Policy != before || n.IsDir() && (wasPersonal || by != policy.Root) {
		q.reapply(tx, n)
	}
}
