package tiering

import (
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
)

// Resolver works out policies while no name, owner, mode or policy changes.
//
// Anyone's policy may strengthen a file. It may weaken the file only if it reaches it: if root set it, or its setter
// owns the file or could delete it anyway.
type Resolver struct {
	tx   *meta.Tx
	pool policy.Parities
	dirs map[meta.Ino]*level // nil if the pool has no policies
}

// Resolver returns one that lasts until tx changes any of those.
func (r *Rules) Resolver(tx *meta.Tx) Resolver {
	resolver := Resolver{tx: tx, pool: r.Parities()}
	if tx.HasPolicies() {
		resolver.dirs = map[meta.Ino]*level{}
	}
	return resolver
}

// Target returns how n should be stored.
func (r Resolver) Target(n *meta.Inode) (t Target) {
	if r.dirs != nil {
		own, _ := r.tx.Policy(n)
		t.Settings = r.holds(n)
		t.KeyRanges = own.Key
		// A file with no name may yet be linked into an exact tree.
		t.Exact = t.Exact || n.Links == 0
	}
	t.Heated = n.Flags&meta.Heated != 0 && t.Temperature != policy.Cold
	return t
}

// level is one inode on a path, with its say in the protection of what is below.
type level struct {
	parent *level
	own    policy.Policy
	origin policy.Origin
	access dirAccess
	// personal says that an ordinary user has a say here or above, so that the outcome depends on the file.
	personal bool
	// settings is the outcome if every policy reaches the file, as it does if not personal.
	settings policy.Settings
}

// aboveRoot is the parent of the root, and of a file with no name.
var aboveRoot = &level{}

func (r Resolver) newLevel(parent *level, n *meta.Inode) *level {
	l := &level{parent: parent, origin: r.tx.Origin(n), access: accessTo(r.tx, n)}
	own, set := r.tx.Policy(n)
	l.own = own
	l.personal = parent.personal || set && l.origin.Setter != policy.Root || len(l.origin.Floors) > 0
	l.settings = own.Under(parent.settings)
	return l
}

// dir returns a directory's level. Directory 0 is above the root.
func (r Resolver) dir(ino meta.Ino) *level {
	var below []*meta.Inode
	for r.dirs != nil && ino != 0 && r.dirs[ino] == nil {
		n := r.tx.NeedInode(ino)
		below = append(below, n)
		ino = n.Home.Dir
	}
	l := r.dirs[ino]
	if l == nil {
		l = aboveRoot
	}
	for _, n := range slices.Backward(below) {
		l = r.newLevel(l, n)
		r.dirs[n.Ino] = l
	}
	return l
}

// level returns n's level below its first name, as n is now.
func (r Resolver) level(n *meta.Inode) *level { return r.newLevel(r.dir(n.Home.Dir), n) }

// at returns what holds at l for a file of this owner, which the deleters could remove from l.
func (r Resolver) at(l *level, owner policy.User, deleters users) policy.Settings {
	type step struct {
		*level
		deleters users
	}
	var path []step
	for ; l.personal; l = l.parent {
		deleters = deleters.and(l.access.search)
		path = append(path, step{l, deleters})
	}
	settings := l.settings
	for _, s := range slices.Backward(path) {
		reaches := func(u policy.User) bool {
			return u == policy.Root || u != policy.Nobody && (u == owner || s.deleters.has(u))
		}
		for _, floor := range s.origin.Floors {
			if !reaches(floor.Against) {
				settings = settings.Raised(floor.Settings, r.pool)
			}
		}
		if wanted := s.own.Under(settings); reaches(s.origin.Setter) {
			settings = wanted
		} else {
			settings = settings.Raised(wanted, r.pool)
		}
	}
	return settings
}

// holds returns the settings for a file: the strongest that any of its names gives. For a directory they are those
// of a file that its owner puts there.
func (r Resolver) holds(n *meta.Inode) policy.Settings {
	return r.across(n, func(parent *level) *level { return r.newLevel(parent, n) })
}

// inherited returns what would hold for n if it had no policy of its own.
func (r Resolver) inherited(n *meta.Inode) policy.Settings {
	return r.across(n, func(parent *level) *level {
		l := r.newLevel(parent, n)
		l.own = policy.Policy{}
		l.settings = parent.settings
		return l
	})
}

func (r Resolver) across(n *meta.Inode, below func(parent *level) *level) policy.Settings {
	through := func(name meta.Link) policy.Settings {
		l := below(r.dir(name.Dir))
		deleters := l.parent.access.remove
		if n.IsDir() {
			deleters = l.access.remove
		}
		return r.at(l, policy.User(n.UID), deleters)
	}
	settings := through(n.Home)
	for _, link := range r.tx.Links(n) {
		if link != n.Home {
			settings = policy.Strongest(settings, through(link), r.pool)
		}
	}
	return settings
}

// forStrangers returns what a directory hands down to a file that no ordinary user's policy reaches.
func (r Resolver) forStrangers(dir *meta.Inode) policy.Settings {
	return r.at(r.level(dir), policy.Nobody, only(policy.Nobody))
}

// users is everyone, one user, or nobody.
type users struct {
	all bool
	one policy.User
}

var everyone = users{all: true}

func only(u policy.User) users { return users{one: u} }

func (s users) has(u policy.User) bool { return s.all || s.one == u }

func (s users) and(other users) users {
	switch {
	case s.all:
		return other
	case other.has(s.one):
		return s
	}
	return only(policy.Nobody)
}

// dirAccess says who can surely pass through a directory, and who can surely remove any file from it. The owner
// can, by changing the mode if need be. Who is in a group is not known here, so groups and ACLs only take away.
type dirAccess struct{ search, remove users }

func accessTo(tx *meta.Tx, n *meta.Inode) dirAccess {
	const search, write = 0o011, 0o022 // for the group and for others
	if !n.IsDir() {
		return dirAccess{search: everyone}
	}
	owner := only(policy.User(n.UID))
	switch {
	case n.Mode&search != search || tx.Xattr(n, meta.AccessACL) != nil:
		return dirAccess{search: owner, remove: owner}
	case n.Mode&write != write || n.Mode&syscall.S_ISVTX != 0:
		return dirAccess{search: everyone, remove: owner}
	}
	return dirAccess{search: everyone, remove: everyone}
}

// personal reports whether an ordinary user has a say in n's protection, through any of its names.
func (r Resolver) personal(n *meta.Inode) bool {
	return r.level(n).personal || slices.ContainsFunc(r.tx.Links(n), func(name meta.Link) bool { return r.dir(name.Dir).personal })
}
