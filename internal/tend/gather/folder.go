package gather

import (
	"path"
	"strings"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// mostNames is how much of a folder is looked at.
const mostNames = 16384

// folder is the films and sidecars of one directory.
type folder struct {
	// films counts them all, and hosts lists those that have a home.
	films    int
	hosts    []host
	sidecars []meta.Ino
}

// host is a film that has a home.
type host struct {
	// stem is its name without the extension, in lower case.
	stem string
	home disks.ID
	size int64
}

// folders remembers those that have been read.
type folders map[meta.Ino]*folder

func (all folders) get(tx *meta.Tx, dir meta.Ino) *folder {
	if all[dir] == nil {
		all[dir] = readFolder(tx, dir)
	}
	return all[dir]
}

func readFolder(tx *meta.Tx, dir meta.Ino) *folder {
	f, seen := &folder{}, 0
	for e := range tx.Entries(dir, 0) {
		if seen++; seen > mostNames {
			break
		} else if e.Type != syscall.S_IFREG {
			continue
		} else if tiering.SidecarKind(e.Name) != tiering.NoSidecar {
			f.sidecars = append(f.sidecars, e.Ino)
		} else if n := tx.NeedInode(e.Ino); tiering.IsFilm(tx, n) {
			f.films++
			if home, found := tx.FirstHome(n); found {
				f.hosts = append(f.hosts, host{strings.ToLower(strings.TrimSuffix(e.Name, path.Ext(e.Name))), home, n.Data})
			}
		}
	}
	return f
}

// usualHome returns the disk that has the most of the folder's films.
func (f *folder) usualHome() (home disks.ID, found bool) {
	bytes := map[disks.ID]int64{}
	for _, h := range f.hosts {
		bytes[h.home] += h.size
		if !found || bytes[h.home] > bytes[home] {
			home, found = h.home, true
		}
	}
	return home, found
}

// hostOf returns the film that a sidecar is named after, or for a companion of none, the folder's largest.
func (f *folder) hostOf(name string, size int64) (best host, found bool) {
	lower := strings.ToLower(name)
	for _, h := range f.hosts {
		if rest, named := strings.CutPrefix(lower, h.stem); named && strings.IndexAny(rest, ".-_ ") == 0 && len(h.stem) >= len(best.stem) {
			best, found = h, true
		}
	}
	if !found && tiering.SidecarKind(name) == tiering.Companion {
		for _, h := range f.hosts {
			if h.size > best.size {
				best, found = h, true
			}
		}
	}
	// A photo that is named like a short clip is a work of its own, and keeps its stripes.
	return best, found && size <= max(1<<20, best.size/16)
}
