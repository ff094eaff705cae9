package trash

import (
	"bytes"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// The bits of a mode that matter here.
const (
	groupAndOthers = 0o077
	groupSearch    = 0o010
	othersSearch   = 0o001
)

// isMoreExposed reports whether someone may be able to pass through the directories that a path has now, who could not
// pass through those that it had. Anyone who could write to a parent may have made the new ones.
func isMoreExposed(tx *meta.Tx, now, then []meta.Ino, fileOwner uint32) (exposed bool) {
	for i, ino := range now {
		dir, old := tx.NeedInode(ino), tx.Inode(then[i])
		if old == nil {
			old = &meta.Inode{UID: fileOwner} // as closed as it may have been
		}
		switch {
		case dir.Mode&(groupSearch|othersSearch) == 0 && (dir.UID == old.UID || dir.UID == 0):
			exposed = false // it shields all that is below it
		case dir.Ino != old.Ino && admitsMore(tx, dir, old):
			exposed = true
		}
	}
	return exposed
}

func admitsMore(tx *meta.Tx, dir, old *meta.Inode) bool {
	const search = groupSearch | othersSearch
	oldACL := tx.Xattr(old, meta.AccessACL)
	if old.Mode&search == search && oldACL == nil {
		return false
	}
	return dir.UID != old.UID && dir.UID != 0 || dir.GID != old.GID || dir.Mode&search&^old.Mode != 0 ||
		!bytes.Equal(tx.Xattr(dir, meta.AccessACL), oldACL)
}
