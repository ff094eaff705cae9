package tend_test

import (
	"path"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

const ann, bob, cid = 1001, 1002, 1003

// usersRig has Ann's sticky folder top/shared. In it are her own files, and Bob's in his private folder.
type usersRig struct{ *heatRig }

const (
	shared = "top/shared"
	anns   = shared + "/own"
	bobs   = shared + "/private"
)

func newUsersRig(t *testing.T) usersRig {
	r := usersRig{newPolicyRig(t)}
	for dir, owner := range map[string]uint32{anns: ann, bobs: bob} {
		r.putPair(t, dir)
		r.give(dir, owner, 0o700)
		r.give(dir+"/film.mp4", owner, 0o600)
		r.give(dir+"/blob", owner, 0o600)
	}
	r.give(shared, ann, 0o1777)
	r.folder("elsewhere", ann)
	return r
}

func (r usersRig) give(name string, owner, mode uint32) {
	r.T.Helper()
	_, err := r.Pool.SetAttr(r.Ino(name), pool.Change{UID: &owner, Mode: &mode})
	r.Must(err)
}

func (r usersRig) folder(name string, owner uint32) {
	_, err := r.Make(name, syscall.S_IFDIR|0o755)
	r.Must(err)
	r.give(name, owner, 0o777)
}

func (r usersRig) setAs(user uint32, name, text string) {
	r.T.Helper()
	r.Must(r.Pool.SetPolicy(r.Ino(name), user, text, 0))
}

func (r usersRig) moveAs(user policy.User, from, to string, mode pool.RenameMode) {
	r.T.Helper()
	r.Must(r.Pool.RenameAs(user, r.Ino(path.Dir(from)), path.Base(from), r.Ino(path.Dir(to)), path.Base(to), mode))
}

// want checks how Ann's and Bob's files are stored, with the shared folder at dir.
func (r usersRig) want(dir, forAnn, forBob string) {
	r.T.Helper()
	r.Settle()
	r.wantPolicy(dir+"/own", forAnn)
	r.wantPolicy(dir+"/private", forBob)
}

// setAsOlderRelease stores a policy and no setter.
func (r usersRig) setAsOlderRelease(name, text string) {
	ino := r.Ino(name)
	r.Must(r.Pool.Commits.Update(func(tx *meta.Tx) error {
		n := tx.NeedInode(ino)
		tx.NotePolicies(policy.Parities{Parity: 3, DeltaParity: 1})
		tx.PutXattr(n, meta.PolicyXattr, []byte(text))
		tx.PutInode(n)
		r.Pool.Queue.Resume(tx)
		return nil
	}))
}

func TestAWeakerPolicyReachesOnlyWhatItsSetterCouldDelete(t *testing.T) {
	for name, try := range map[string]func(r usersRig){
		"set by the folder's owner, then by root": func(r usersRig) {
			r.setAs(ann, shared, "parity=0")
			r.want(shared, "parity=0", "auto")
			r.setAs(0, shared, "parity=0")
			r.want(shared, "parity=0", "parity=0")
		},
		"each word under a stronger policy": func(r usersRig) {
			r.setAs(0, "top", "exact")
			for text, forAnn := range map[string]string{"auto": "auto", "delta-parity=1": "auto", "parity=2": "parity=2,exact"} {
				r.setAs(ann, shared, text)
				r.want(shared, forAnn, "exact")
			}
		},
		"raised above it later": func(r usersRig) {
			r.setAs(ann, shared, "parity=0")
			r.setAs(0, "top", "parity=5")
			r.want(shared, "parity=0", "parity=5")
		},
		"root's policy cleared or replaced": func(r usersRig) {
			r.setAs(0, shared, "exact")
			r.Must(r.Pool.ClearPolicy(r.Ino(shared), ann))
			r.want(shared, "auto", "exact")
			r.setAs(ann, shared, "parity=0")
			r.want(shared, "parity=0", "exact")
			r.Must(r.Pool.ClearPolicy(r.Ino(shared), 0))
			r.want(shared, "auto", "auto")
		},
		"a stronger policy taken back": func(r usersRig) {
			r.setAs(ann, shared, "parity=5")
			r.want(shared, "parity=5", "parity=5")
			r.setAs(ann, shared, "auto")
			r.want(shared, "auto", "parity=5")
			r.setAs(bob, bobs, "parity=0")
			r.want(shared, "auto", "parity=0")
		},
		"moved into a weak folder of root's": func(r usersRig) {
			r.setAs(0, "elsewhere", "parity=0")
			r.moveAs(ann, shared, "elsewhere/shared", pool.Replace)
			r.want("elsewhere/shared", "parity=0", "auto")
		},
		"moved by root": func(r usersRig) {
			r.setAs(0, "elsewhere", "parity=0")
			r.moveAs(0, shared, "elsewhere/shared", pool.Replace)
			r.want("elsewhere/shared", "parity=0", "parity=0")
		},
		"moved by a third user into a weak folder of Ann's": func(r usersRig) {
			r.setAs(ann, "elsewhere", "parity=0")
			r.moveAs(cid, shared, "elsewhere/shared", pool.Replace)
			r.want("elsewhere/shared", "auto", "auto")
		},
		"exchanged out of a strong tree": func(r usersRig) {
			r.setAs(0, "top", "exact")
			r.moveAs(ann, "elsewhere", shared, pool.Exchange)
			r.want("elsewhere", "auto", "exact")
		},
		"linked into a weak folder": func(r usersRig) {
			r.setAs(ann, "elsewhere", "parity=0")
			r.link(r.Ino(bobs+"/blob"), "elsewhere/blob")
			r.want(shared, "auto", "auto")
		},
		"modes and owners change": func(r usersRig) {
			r.setAs(ann, shared, "parity=0")
			for _, mode := range []uint32{0o1777, 0o755, 0o707, 0o776} {
				r.give(bobs, bob, 0o777)
				r.want(shared, "parity=0", "parity=0")
				r.give(bobs, bob, mode)
				r.want(shared, "parity=0", "auto")
			}
			r.give(shared, 0, 0o755)
			r.want(shared, "parity=0", "auto")
			r.give(bobs+"/blob", ann, 0o600)
			r.Settle()
			r.wantTiers(bobs+"/blob", "cold:0")
		},
		"an open folder inside a closed one": func(r usersRig) {
			r.setAs(ann, shared, "parity=0")
			names := []string{bobs + "/open/doc", shared + "/doc"}
			for _, name := range names {
				r.Write(name, pooltest.Noise(2, 200_000))
				r.give(name, bob, 0o600)
			}
			r.give(bobs+"/open", bob, 0o777)
			r.Settle()
			r.wantTiers(names[0], "cold:3")
			r.wantTiers(names[1], "cold:0")
		},
		"set by an older release": func(r usersRig) {
			r.Settle()
			r.setAsOlderRelease(shared, "parity=0")
			r.want(shared, "parity=0", "auto")
			r.give(shared, 0, 0o755)
			r.want(shared, "parity=0", "auto")
		},
		"root's policy replaced under an older release": func(r usersRig) {
			r.setAs(0, shared, "parity=5")
			r.setAsOlderRelease(shared, "parity=0")
			r.want(shared, "parity=0", "auto")
		},
	} {
		t.Run(name, func(t *testing.T) { try(newUsersRig(t)) })
	}
}
