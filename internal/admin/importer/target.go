package importer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/device"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// target is the directory that is imported into.
type target struct {
	path string
	// root is noFD while the directory does not exist, and nearest is the directory or else the closest one above it.
	root    int
	nearest meta.Ino
	daemon  *control.Client
	system  device.System
	fence   fence
	// disks are the directories of the pool's local disks.
	disks    []string
	stateDir string
}

func findTarget(ctx context.Context, dir string, dryRun bool) (*target, error) {
	path, err := disks.Resolve(dir)
	if err != nil {
		return nil, err
	}
	t := &target{path: path, root: noFD}
	if t.system, err = device.Now(); err != nil {
		return nil, err
	}
	m := t.system.MountOf(path)
	if m == nil || m.FSType != "fuse."+mounts.Subtype {
		return nil, fmt.Errorf("%s is not in a mounted pool; the last argument is where the files go", dir)
	} else if t.daemon, err = control.Connect(m.Mountpoint); err != nil {
		return nil, err
	}
	status, err := t.daemon.Status(ctx)
	if err != nil {
		return nil, err
	} else if status.ReadOnly != "" && !dryRun {
		return nil, fmt.Errorf("the pool is read-only: %s", status.ReadOnly)
	}
	homes, err := t.daemon.Homes(ctx)
	if err != nil {
		return nil, err
	}
	t.stateDir = string(homes.StateDir)
	for _, disk := range homes.Disks {
		t.disks = append(t.disks, string(disk))
	}
	var st unix.Stat_t
	for at := path; ; at = filepath.Dir(at) {
		if err = unix.Stat(at, &st); !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	t.nearest = meta.Ino(st.Ino)
	t.fence = newFence(t.system, disks.PoolID(status.Pool), st.Dev, append([]string{t.stateDir}, t.disks...))
	if t.root, err = openDir(unix.AT_FDCWD, path); err != nil && !errors.Is(err, unix.ENOENT) {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return t, nil
}

func (t *target) makeRoot() (err error) {
	if t.root != noFD {
		return nil
	} else if err := os.MkdirAll(t.path, 0o755); err != nil {
		return err
	}
	t.root, err = openDir(unix.AT_FDCWD, t.path)
	return err
}

// sync commits the whole pool.
func (t *target) sync() error {
	if err := unix.Fsync(t.root); err != nil {
		return fmt.Errorf("the pool cannot save its changes: %w", err)
	}
	return nil
}

// gone returns an error if the pool takes no more files, so that a failure is not reported once for each.
func (t *target) gone() error {
	var fs unix.Statfs_t
	if err := unix.Fstatfs(t.root, &fs); err != nil {
		return fmt.Errorf("the pool has gone (%w); mount it, and run the import again", err)
	} else if fs.Flags&unix.ST_RDONLY != 0 {
		return errors.New("the pool has become read-only")
	}
	return t.sync()
}

// recordSources notes that files are being moved from these. A source that has been emptied then differs from one
// that was named by mistake. The record is a convenience, so a failure to write it is none of the import's.
func (t *target) recordSources(sources []*source) {
	for _, s := range sources {
		if record := t.recordOf(s); record != "" && os.MkdirAll(filepath.Dir(record), 0o700) == nil {
			_ = os.WriteFile(record, nil, 0o600)
		}
	}
}

func (t *target) wasMovedFrom(s *source) bool {
	_, err := os.Stat(t.recordOf(s))
	return err == nil
}

func (t *target) recordOf(s *source) string {
	if t.stateDir == "" {
		return ""
	}
	return filepath.Join(t.stateDir, "imported", fmt.Sprintf("%x", sha256.Sum256([]byte(s.resolved))))
}
