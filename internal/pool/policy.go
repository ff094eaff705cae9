package pool

import (
	"fmt"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

// PolicyXattr sets a policy, and ProtectionXattr, which is read-only, gives a PolicyInfo as JSON.
const (
	PolicyXattr     = meta.PolicyXattr
	ProtectionXattr = OwnXattrs + "protection"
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

func (p *Pool) policyInfo(tx *meta.Tx, n *meta.Inode, disks int) PolicyInfo {
	r := p.resolver(tx)
	own, set := tx.Policy(n)
	all := policy.Policy{Settings: r.holds(n), Key: own.Key}
	info := PolicyInfo{
		Policy: all.String(), Protection: policy.Protection{Parities: all.In(r.pool), Key: own.Key},
		Place: policy.Place{
			MaxParity: min(maxParity, disks-1), PoolParity: r.pool.Parity, Directory: n.IsDir(),
			InheritedParity: r.inherited(n).In(r.pool).Parity,
		},
	}
	if set {
		info.Own = own.String()
	}
	return info
}

// Policy describes the policy of a file or directory.
func (p *Pool) Policy(ino meta.Ino) (info PolicyInfo, err error) {
	disks := len(p.Members.Active())
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := inode(tx, ino)
		if err == nil {
			info = p.policyInfo(tx, n, disks)
		}
		return err
	})
	return info, err
}

// SetPolicy sets the policy of a file or directory for the user uid. Existing data follows in the background.
func (p *Pool) SetPolicy(ino meta.Ino, uid uint32, text string, flags XattrFlags) error {
	wanted, err := policy.Parse(text)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	} else if _, err := p.admit(0); err != nil {
		return err
	}
	return p.changePolicy(ino, uid, func(tx *meta.Tx, n *meta.Inode, now PolicyInfo) error {
		if now.Own != "" && flags&MustBeNew != 0 {
			return ErrExists
		} else if now.Own == "" && flags&MustExist != 0 {
			return ErrNoXattr
		} else if err := wanted.Check(now.Place); err != nil {
			return fmt.Errorf("%w: %w", ErrInvalid, err)
		}
		tx.NotePolicies(p.parities())
		tx.PutXattr(n, PolicyXattr, []byte(wanted.String()))
		return nil
	})
}

// ClearPolicy makes a file or directory inherit its policy again. For root, it also lifts the floors there.
func (p *Pool) ClearPolicy(ino meta.Ino, uid uint32) error {
	return p.changePolicy(ino, uid, func(tx *meta.Tx, n *meta.Inode, now PolicyInfo) error {
		if lifts := uid == 0 && len(tx.Origin(n).Floors) > 0; now.Own == "" && !lifts {
			return ErrNoXattr
		}
		tx.DeleteXattr(n, PolicyXattr)
		return nil
	})
}

func (p *Pool) changePolicy(ino meta.Ino, uid uint32, change func(*meta.Tx, *meta.Inode, PolicyInfo) error) error {
	var before, after PolicyInfo
	disks := len(p.Members.Active())
	err := p.update(func(tx *meta.Tx) error {
		if !tx.HasPolicies() {
			tx.NoteOrigins()
		}
		n, err := inode(tx, ino)
		switch {
		case err != nil:
			return err
		case uid != 0 && uid != n.UID, !n.IsDir() && !n.IsFile():
			return ErrNotPermitted
		}
		before = p.policyInfo(tx, n, disks)
		wasPersonal := p.resolver(tx).personal(n)
		changed := p.keepFloor(tx, n, policy.User(uid))
		if err := change(tx, n, before); err != nil {
			return err
		}
		origin := tx.Origin(n)
		origin.Setter = policy.User(uid)
		if origin.Setter == policy.Root {
			origin.Floors = nil
		}
		tx.PutOrigin(n, origin)
		n.Ctime = now()
		tx.PutInode(n)
		changed()
		after = p.policyInfo(tx, n, disks)
		// What holds for the owner's files tells nothing of the other users' files below.
		if after.Policy != before.Policy || n.IsDir() && (wasPersonal || uid != 0) {
			p.reapply(tx, n)
		}
		return nil
	})
	if err == nil {
		for _, loss := range policy.GivenUp(before.Protection, after.Protection) {
			p.Log.WithField("path", "/"+p.PathOf(ino)).Warn("a policy lowers protection: " + loss)
		}
	}
	return err
}

// follow is called before n gains, loses or changes a name, and its result afterwards, once n has been put.
func (p *Pool) follow(tx *meta.Tx, n *meta.Inode) (moved func()) {
	if n == nil || !n.IsDir() && !n.IsFile() || !tx.HasPolicies() {
		return func() {}
	}
	r := p.resolver(tx)
	before, parent := r.due(n), n.Home.Dir
	wasPersonal := n.IsDir() && r.personal(n)
	return func() {
		if n.Links == 0 {
			return
		}
		// A walk that is under way misses what moves behind it.
		_, walking := tx.NextWalk()
		r := p.resolver(tx)
		d := r.due(n)
		othersDiffer := n.IsDir() && n.Home.Dir != parent && (wasPersonal || r.personal(n))
		if (walking || othersDiffer || !d.Equal(before)) && (n.IsDir() || p.misplaced(tx, n, d)) {
			p.reapply(tx, n)
		}
	}
}

// maxUrgent bounds the files that wait to be sorted out of turn.
const maxUrgent = 4096

// reapply has a file, or all below a directory, brought to what is due, ahead of other sorting.
func (p *Pool) reapply(tx *meta.Tx, n *meta.Inode) {
	if n.IsDir() {
		tx.SetWalk(n.Ino, 0)
	} else {
		requeue(tx, n)
	}
	tx.OnSuccess(func() {
		if h := &p.heat; n.IsFile() && len(h.urgent) < maxUrgent {
			h.urgent = append(h.urgent, n.Ino)
		}
		p.heat.reapplying.Store(true)
		p.Changed.Raise()
	})
}

// requeue has all of a file sorted, without waiting for it to fall quiet.
func requeue(tx *meta.Tx, n *meta.Inode) { tx.Enqueue(n.Ino, 0, n.Size, time.Now().Add(-time.Hour)) }

// ResumePolicies takes up what the last mount left undone. If the pool's parities have changed since, so may
// the strongest of a file's policies; and an older release may have let a policy reach too far.
func (p *Pool) ResumePolicies() error {
	return p.DB.Update(func(tx *meta.Tx) error {
		if !tx.HasPolicies() {
			return nil
		}
		newParities, newOrigins := tx.NotePolicies(p.parities()), tx.NoteOrigins()
		if newParities || newOrigins {
			tx.SetWalk(meta.Root, 0)
		}
		p.heat.reapplying.Store(true)
		return nil
	})
}

// Reapplying reports, cheaply, whether NextUrgent may have work.
func (p *Pool) Reapplying() bool { return p.heat.reapplying.Load() }

// NextUrgent walks a little of the trees whose policy has changed, and returns files that have been queued because
// theirs did. Call it for as long as Reapplying holds.
func (p *Pool) NextUrgent() (files []meta.Ino, err error) {
	const step = 64
	err = p.Update(func(tx *meta.Tx) error {
		at, walking := tx.NextWalk()
		if walking && len(p.heat.urgent) < maxUrgent/2 {
			p.walk(tx, at, step)
			return nil
		}
		tx.OnSuccess(func() {
			files, p.heat.urgent = p.heat.urgent, nil
			p.heat.reapplying.Store(walking)
		})
		return nil
	})
	return files, err
}

func (p *Pool) walk(tx *meta.Tx, at meta.Link, step int) {
	var entries []meta.Entry
	for e := range tx.Entries(at.Dir, at.Cookie) {
		if entries = append(entries, e); len(entries) == step {
			break
		}
	}
	if len(entries) == step {
		tx.SetWalk(at.Dir, entries[step-1].Cookie)
	} else {
		tx.EndWalk(at.Dir)
	}
	r := p.resolver(tx)
	for _, e := range entries {
		if n := tx.NeedInode(e.Ino); n.IsDir() || n.IsFile() && p.misplaced(tx, n, r.due(n)) {
			p.reapply(tx, n)
		}
	}
}
