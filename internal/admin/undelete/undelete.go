// Package undelete brings files and trees back from a mounted pool's trash.
//
// Each name returns by one rename through the mount, which never overwrites, and which inotify sees. So it can be
// stopped at any moment.
package undelete

import (
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"strings"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/mounts"
	"github.com/apprfs/apprfs/internal/device"
	"github.com/apprfs/apprfs/internal/pool/trash"
)

// Note is a name that has not come back, or not as it was.
type Note struct {
	Path string
	// Restored says that it has come back all the same.
	Restored bool
	Problem  string
}

// Summary counts what a restore has done.
type Summary struct {
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Bytes       int64 `json:"bytes"`
	// Failed counts the paths and names that have not come back, and Older the earlier versions that were passed over.
	Failed int64 `json:"failed"`
	Older  int64 `json:"older"`
}

// Options say what to restore.
type Options struct {
	Paths []string
	// Since leaves out what was deleted before.
	Since time.Time
	Noted func(Note)
}

// request is one of the paths.
type request struct {
	given string
	// path is from the pool's root, which is "".
	path string
	// items are those at or below it, oldest first.
	items []trash.Item
}

// mountRequests are those that go through one mount.
type mountRequests struct {
	daemon   *control.Client
	requests []*request
	byPath   map[string]*request
}

// Run restores what it can. A path that fails is a Note, and no error.
func Run(ctx context.Context, opts Options) (sum Summary, err error) {
	all, err := locateAll(opts.Paths)
	if err != nil {
		return sum, err
	}
	for _, m := range all {
		if err := m.collect(ctx, opts.Since); err != nil {
			return sum, err
		} else if err := restoreAll(ctx, m, &sum, opts.Noted); err != nil {
			return sum, err
		}
	}
	return sum, nil
}

func locateAll(paths []string) (all []*mountRequests, err error) {
	system, err := device.Now()
	if err != nil {
		return nil, err
	}
	byMount := map[string]*mountRequests{}
	for _, given := range paths {
		resolved, err := resolve(given)
		if err != nil {
			return nil, err
		}
		at := system.MountOf(resolved)
		if at == nil || at.FSType != "fuse."+mounts.Subtype {
			return nil, fmt.Errorf("%s is not in a mounted pool; give the path that the file had, as apprfs trash list shows it", given)
		}
		m := byMount[at.Mountpoint]
		if m == nil {
			m = &mountRequests{byPath: map[string]*request{}}
			if m.daemon, err = control.Connect(at.Mountpoint); err != nil {
				return nil, err
			}
			byMount[at.Mountpoint] = m
			all = append(all, m)
		}
		inPool := path.Join(m.daemon.Mount.Root, strings.TrimPrefix(resolved, at.Mountpoint))[1:]
		if m.byPath[inPool] == nil {
			m.byPath[inPool] = &request{given: given, path: inPool}
			m.requests = append(m.requests, m.byPath[inPool])
		}
	}
	return all, nil
}

// resolve follows a symbolic link at the path's end only if it leads to a pool's mount point. Any other may be what
// has taken the deleted file's place.
func resolve(given string) (string, error) {
	if m, err := mounts.At(given); err == nil {
		return m.Dir, nil
	}
	abs, err := filepath.Abs(given)
	if err != nil {
		return "", err
	}
	dir, err := disks.Resolve(filepath.Dir(abs))
	return filepath.Join(dir, filepath.Base(abs)), err
}

// collect gives each item to the request of the shortest path that covers it.
func (m *mountRequests) collect(ctx context.Context, since time.Time) error {
	for item, err := range m.daemon.Trash(ctx) {
		if err != nil {
			return err
		} else if r := m.covering(item.Path); r != nil && !item.Deleted.Time().Before(since) {
			r.items = append(r.items, item)
		}
	}
	return nil
}

func (m *mountRequests) covering(name string) *request {
	for end := range len(name) + 1 {
		if end == 0 || end == len(name) || name[end] == '/' {
			if r := m.byPath[name[:end]]; r != nil {
				return r
			}
		}
	}
	return nil
}

var errNotInTrash = errors.New("nothing of this path is in the trash")

func restoreAll(ctx context.Context, m *mountRequests, sum *Summary, noted func(Note)) error {
	w, err := newWriter(m.daemon, sum, noted)
	if err != nil {
		return err
	}
	for _, r := range m.requests {
		if m.covering(r.path) != r {
			continue // it is part of another
		} else if len(r.items) == 0 {
			w.fail(r.given, errNotInTrash)
		}
		chosen, older := newest(r.path, r.items)
		sum.Older += older
		for _, item := range chosen {
			if err := ctx.Err(); err != nil {
				return errors.Join(err, w.finish())
			}
			w.restore(ctx, item)
		}
	}
	return w.finish()
}
