package pool

import (
	"fmt"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// The pool's own attributes, which are never listed. PolicyXattr sets a policy. The others are read-only, and tell
// any user who may read a file about it.
const (
	OwnXattrs       = "user.apprfs."
	PolicyXattr     = meta.PolicyXattr
	ProtectionXattr = OwnXattrs + "protection"
	ClassXattr      = OwnXattrs + "class"
	StateXattr      = OwnXattrs + "state"
	InfoXattr       = OwnXattrs + "info"
)

// Policy describes the policy of a file or directory.
func (p *Pool) Policy(ino meta.Ino) (info tiering.PolicyInfo, err error) {
	disks := len(p.Members.Active())
	err = p.DB.View(func(tx *meta.Tx) error {
		n, err := tx.Existing(ino)
		if err == nil {
			info = p.Rules.Describe(tx, n, disks)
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
	} else if _, err := p.Gate.Admit(0); err != nil {
		return err
	}
	return p.changePolicy(ino, uid, &wanted, func(_ policy.Origin, now tiering.PolicyInfo) error {
		if now.Own != "" && flags&MustBeNew != 0 {
			return ErrExists
		} else if now.Own == "" && flags&MustExist != 0 {
			return ErrNoXattr
		} else if err := wanted.Check(now.Place); err != nil {
			return fmt.Errorf("%w: %w", ErrInvalid, err)
		}
		return nil
	})
}

// ClearPolicy makes a file or directory inherit its policy again. For root, it also lifts the floors there.
func (p *Pool) ClearPolicy(ino meta.Ino, uid uint32) error {
	return p.changePolicy(ino, uid, nil, func(origin policy.Origin, now tiering.PolicyInfo) error {
		if lifts := uid == 0 && len(origin.Floors) > 0; now.Own == "" && !lifts {
			return ErrNoXattr
		}
		return nil
	})
}

func (p *Pool) changePolicy(ino meta.Ino, uid uint32, wanted *policy.Policy, check func(policy.Origin, tiering.PolicyInfo) error) error {
	var before, after tiering.PolicyInfo
	disks := len(p.Members.Active())
	err := p.update(func(tx *meta.Tx) error {
		n, err := tx.Existing(ino)
		switch {
		case err != nil:
			return err
		case uid != 0 && uid != n.UID, !n.IsDir() && !n.IsFile():
			return ErrNotPermitted
		}
		before = p.Rules.Describe(tx, n, disks)
		if err := check(tx.Origin(n), before); err != nil {
			return err
		}
		n.Ctime = meta.Now()
		p.Queue.SetPolicy(tx, n, policy.User(uid), wanted)
		after = p.Rules.Describe(tx, n, disks)
		return nil
	})
	if err != nil {
		return err
	}
	for _, loss := range policy.GivenUp(before.Protection, after.Protection) {
		p.Log.WithField("path", "/"+p.DB.PathOf(ino)).Warn("a policy lowers protection: " + loss)
	}
	return nil
}
