package pool

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/journal"
)

// mountsFile maps each disk's path to where its filesystem was mounted.
const mountsFile = "mounts.json"

// claimState locks the pool's state directory. One that cannot be made is left for the journal to report.
func (o opener) claimState() (journal.Options, error) {
	p, id := o.pool, o.found.Pool
	p.ID = id
	if o.opts.StateRoot != "" {
		p.StateDir = filepath.Join(o.opts.StateRoot, string(id))
	}
	opts := journal.Options{StateDir: p.StateDir, Memory: p.Memory.Index(), Log: p.Log, Rebuilding: o.opts.Rebuilding}
	if opts.StateDir == "" || os.MkdirAll(opts.StateDir, 0o700) != nil {
		return opts, nil //nolint:nilerr // the disks alone are the pool
	}
	var err error
	if p.stateLock, err = os.Open(opts.StateDir); err != nil {
		return opts, err
	}
	if err := syscall.Flock(int(p.stateLock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return opts, members.InUseError{Pool: id, Path: opts.StateDir}
	}
	return opts, nil
}

// remember notes where the disks' filesystems are, for checkRemembered.
func (o opener) remember() {
	p := o.pool
	if p.StateDir == "" {
		return
	}
	mounts := map[string]string{}
	for _, m := range p.Members.Active() {
		mounts[m.Path] = m.Mount
	}
	b, err := json.Marshal(mounts)
	if err == nil {
		err = os.WriteFile(filepath.Join(p.StateDir, mountsFile), b, 0o600)
	}
	if err != nil {
		p.Log.WithError(err).Warn("the state directory cannot be written to")
	}
}

// checkRemembered refuses to make a pool on what look like the bare mount points of another.
func (o opener) checkRemembered() error {
	if o.opts.Force {
		return nil
	}
	for _, root := range append(slices.Clone(o.opts.OtherRoots), o.opts.StateRoot) {
		pools, _ := os.ReadDir(root) // with no such directory, nothing is remembered
		for _, e := range pools {
			var mounts map[string]string
			if b, err := os.ReadFile(filepath.Join(root, e.Name(), mountsFile)); err != nil || json.Unmarshal(b, &mounts) != nil {
				continue
			}
			for _, path := range o.opts.Paths {
				if mounts[path] == "" {
					continue
				}
				if place, err := disks.PlaceOf(path); err == nil && place.Bare(disks.Place{Mount: mounts[path]}) {
					return fmt.Errorf("%s was a disk with a filesystem of its own, at %s, which is not mounted now. "+
						"Mount it, or use --force to make a new pool on the filesystem of %s", path, mounts[path], place.Mount)
				}
			}
		}
	}
	return nil
}
