package members

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"strings"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/device"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// SourcePrefix starts the name that every mount of a pool has in the mount table.
func SourcePrefix(id disks.PoolID) string { return "apprfs:" + string(id[:8]) + ":" }

func storedInItself(path string) error {
	return fmt.Errorf("%s is stored in this pool, and a pool cannot be stored in itself; use a directory on a drive", path)
}

// checkOutside refuses a path that the mount table shows to rest on the pool: through a bind mount, an overlay or
// a loop device. Writing there would wait for itself.
func (s *Set) checkOutside(path string) error {
	if disks.IsRemote(path) {
		return nil
	}
	resolved, err := disks.Resolve(path)
	if err != nil {
		return err
	}
	system, err := device.Now()
	if err != nil {
		return err
	}
	for _, m := range system.Under(resolved).Mounts {
		if strings.HasPrefix(m.Source, SourcePrefix(s.pool)) {
			return storedInItself(path)
		}
	}
	return nil
}

// probeOutside refuses an empty disk that leads back into the pool by a way that the mount table does not show,
// such as mergerfs or NFS. It writes a file there, and looks whether that turns up in the pool.
func (s *Set) probeOutside(at *probe) error {
	const name = "apprfs.label" + disks.Unfinished // a leftover of this name does not make a directory non-empty
	if at.disk.Remote() {
		return nil
	}
	var first meta.Ino
	err := s.db.View(func(tx *meta.Tx) error {
		first = tx.Counters().NextIno
		return nil
	})
	if err != nil {
		return err
	}
	size := 1 + rand.IntN(disks.Alignment) // tells it from a namesake that a user makes meanwhile
	w, err := at.disk.Create(name)
	if err != nil {
		return nil // a disk that takes no file is for the trial to judge
	}
	_ = errors.Join(w.Write(make([]byte, size)), w.Close()) // likewise
	defer at.disk.Remove(name)                              //nolint:errcheck // likewise
	return s.db.View(func(tx *meta.Tx) error {
		for ino := first; ino < tx.Counters().NextIno; ino++ {
			n := tx.Inode(ino)
			if n == nil || n.Size != int64(size) {
				continue
			}
			for _, link := range tx.Links(n) {
				if path.Base(tx.Path(link)) == name {
					return storedInItself(at.path)
				}
			}
		}
		return nil
	})
}
