package fs

import (
	"os"
	"path"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/restored"
)

// The names of .apprfs/restored.
const (
	ownDir      = ".apprfs"
	restoredDir = "restored"
)

// nodeID is an inode number, or with one of the top bits, something that is not stored in the pool.
type nodeID uint64

const (
	// mirrorBit goes with a directory's number, for its image under .apprfs/restored.
	mirrorBit nodeID = 1 << 63
	// copyBit goes with a restored copy's serial number, and inPlaceBit if it stands at the video's own path.
	copyBit    nodeID = 1 << 62
	inPlaceBit nodeID = 1 << 61
	ownDirNode        = mirrorBit
	mirrorRoot        = mirrorBit | nodeID(meta.Root)
)

func nodeOf(h *fuse.InHeader) nodeID { return nodeID(h.NodeId) }

func (id nodeID) isMirror() bool { return id&mirrorBit != 0 }
func (id nodeID) isCopy() bool   { return id&copyBit != 0 }
func (id nodeID) virtual() bool  { return id.isMirror() || id.isCopy() }
func (id nodeID) inPlace() bool  { return id&inPlaceBit != 0 }

// restoredFS adds restored copies to a filesystem. Each of its nodes shows the owner, mode and ACL of an inode
// and is never cached, so the kernel grants just the access that it would to that inode. A copy is a node apart
// from its video, so whoever has either open is not disturbed when the other takes its name.
type restoredFS struct {
	*filesystem
	// generation keeps an NFS handle from an earlier mount off a copy that now has its number.
	generation uint64

	copyMu     sync.Mutex
	copies     map[nodeID]*copyNode
	openCopies map[uint64]*os.File
	lastCopy   uint64
}

type copyNode struct {
	restored.Copy
	lookups uint64
}

func newRestoredFS(f *filesystem) *restoredFS {
	return &restoredFS{
		filesystem: f, generation: uint64(uint32(time.Now().UnixNano())),
		copies: map[nodeID]*copyNode{}, openCopies: map[uint64]*os.File{},
	}
}

func (f *restoredFS) copyOf(id nodeID) (c restored.Copy) {
	f.copyMu.Lock()
	defer f.copyMu.Unlock()
	if node := f.copies[id]; node != nil {
		c = node.Copy
	}
	return c
}

// original returns the inode that a node stands for, or 0.
func (f *restoredFS) original(id nodeID) meta.Ino {
	switch {
	case id == ownDirNode:
		return meta.Root
	case id.isCopy():
		return f.copyOf(id).Ino
	}
	return meta.Ino(id &^ mirrorBit)
}

// stat returns the attributes of a virtual node.
func (f *restoredFS) stat(id nodeID) (*meta.Inode, error) {
	n, err := f.pool.Stat(f.original(id))
	if err != nil {
		return nil, err
	}
	if id.isCopy() {
		n.Size = f.copyOf(id).Size
		n.Data = n.Size
	} else {
		n.Links = 1 // which tells find not to count subdirectories by it
	}
	if !id.inPlace() {
		n.Ino = meta.Ino(id)
		n.Mode = n.Mode &^ 0o7222
	}
	return n, nil
}

func (f *restoredFS) virtualEntry(id nodeID, out *fuse.EntryOut) fuse.Status {
	n, err := f.stat(id)
	if err == nil {
		*out = fuse.EntryOut{NodeId: uint64(id), Generation: f.generation}
		fillAttr(&out.Attr, n)
	}
	return f.status(err)
}

func (f *restoredFS) copyEntry(c restored.Copy, place nodeID, out *fuse.EntryOut) fuse.Status {
	id := copyBit | place | nodeID(c.Serial)
	f.pool.Orphans.Hold(c.Ino)
	f.copyMu.Lock()
	if f.copies[id] == nil {
		f.copies[id] = &copyNode{Copy: c}
	}
	f.copies[id].lookups++
	f.copyMu.Unlock()
	status := f.virtualEntry(id, out)
	if !status.Ok() {
		f.Forget(uint64(id), 1)
	}
	return status
}

func (f *restoredFS) Forget(node, lookups uint64) {
	switch id := nodeID(node); {
	case id.isCopy():
		f.copyMu.Lock()
		defer f.copyMu.Unlock()
		if c := f.copies[id]; c != nil {
			f.pool.Orphans.Forget(c.Ino, lookups)
			c.lookups -= min(lookups, c.lookups)
			if c.lookups == 0 {
				delete(f.copies, id)
			}
		}
	case !id.isMirror():
		f.filesystem.Forget(node, lookups)
	}
}

func (f *restoredFS) Lookup(c cancel, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	switch id := nodeOf(h); {
	case id.isCopy() && name == ".": // from an NFS handle
		return f.copyEntry(f.copyOf(id), id&inPlaceBit, out)
	case id.isCopy():
		return f.status(pool.ErrStale)
	case id.isMirror():
		return f.lookupMirror(id, name, out)
	case isOwnDir(h.NodeId, name):
		return f.virtualEntry(ownDirNode, out)
	}
	status := f.filesystem.Lookup(c, h, name, out)
	if ino := meta.Ino(out.NodeId); status.Ok() && ino != 0 && name != "." && f.jobs.Restored.InPlace() && f.pool.Playback.IsApproximate(ino) {
		out.SetEntryTimeout(0)
		if found, ok := f.jobs.Restored.Find(ino); ok {
			defer f.filesystem.Forget(uint64(ino), 1)
			return f.copyEntry(found, inPlaceBit, out)
		}
	}
	return status
}

func isOwnDir(dir uint64, name string) bool { return meta.Ino(dir) == meta.Root && name == ownDir }

func (f *restoredFS) lookupMirror(dir nodeID, name string, out *fuse.EntryOut) fuse.Status {
	switch {
	case name == ".":
		return f.virtualEntry(dir, out)
	case name == ".." && dir == ownDirNode:
		n, err := f.pool.Stat(meta.Root)
		return f.entry(out, n, err)
	case name == "..":
		return f.virtualEntry(f.parent(dir), out)
	case dir == ownDirNode && name == restoredDir:
		return f.virtualEntry(mirrorRoot, out)
	case dir == ownDirNode:
		return fuse.ENOENT
	}
	n, err := f.pool.Lookup(f.original(dir), name)
	if err != nil {
		return f.status(err)
	} else if found, ok := f.jobs.Restored.Find(n.Ino); ok {
		return f.copyEntry(found, 0, out)
	} else if !n.IsDir() {
		return fuse.ENOENT
	}
	if shown, err := f.shown(); err != nil {
		return f.status(err)
	} else if shown[n.Ino] == 0 {
		return fuse.ENOENT
	}
	return f.virtualEntry(mirrorBit|nodeID(n.Ino), out)
}

func (f *restoredFS) parent(dir nodeID) nodeID {
	if dir == ownDirNode {
		return nodeID(meta.Root)
	} else if n, err := f.pool.Stat(f.original(dir)); err == nil {
		return mirrorBit | nodeID(n.Home.Dir) // the root has no home, which leads to ownDirNode
	}
	return dir
}

// shown returns the nodes under .apprfs/restored, by their inodes: the copies, and the directories that lead to them.
func (f *restoredFS) shown() (map[meta.Ino]nodeID, error) {
	var nodes map[meta.Ino]nodeID
	copies := f.jobs.Restored.All()
	err := f.pool.DB.View(func(tx *meta.Tx) error {
		nodes = map[meta.Ino]nodeID{}
		for _, c := range copies {
			n := tx.Inode(c.Ino)
			if n == nil {
				continue
			}
			nodes[c.Ino] = copyBit | nodeID(c.Serial)
			for _, link := range tx.Links(n) {
				for dir := link.Dir; dir != 0 && nodes[dir] == 0; dir = tx.NeedInode(dir).Home.Dir {
					nodes[dir] = mirrorBit | nodeID(dir)
				}
			}
		}
		return nil
	})
	return nodes, err
}

func (f *restoredFS) ReadDir(c cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if !nodeOf(&in.InHeader).isMirror() {
		return f.filesystem.ReadDir(c, in, out)
	}
	return f.listMirror(in, out.AddDirEntry)
}

// ReadDirPlus leaves it to Lookup to say what a name leads to, wherever that may be a copy.
func (f *restoredFS) ReadDirPlus(c cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	if nodeOf(&in.InHeader).isMirror() {
		return f.listMirror(in, func(e fuse.DirEntry) bool { return out.AddDirLookupEntry(e) != nil })
	} else if !f.jobs.Restored.InPlace() {
		return f.filesystem.ReadDirPlus(c, in, out)
	}
	return f.list(in, true, func(e fuse.DirEntry, n *meta.Inode) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && n != nil && n.Flags&meta.HasVideo == 0 {
			f.entry(entry, n, nil)
		}
		return entry != nil
	})
}

func (f *restoredFS) listMirror(in *fuse.ReadIn, add func(fuse.DirEntry) bool) fuse.Status {
	dir := nodeOf(&in.InHeader)
	fixed := []fuse.DirEntry{{Name: ".", Ino: uint64(dir)}, {Name: "..", Ino: uint64(f.parent(dir))}}
	if dir == ownDirNode {
		fixed = append(fixed, fuse.DirEntry{Name: restoredDir, Ino: uint64(mirrorRoot)})
	}
	for i, e := range fixed {
		e.Mode, e.Off = fuse.S_IFDIR, uint64(i+1)
		if in.Offset < e.Off && !add(e) {
			return fuse.OK
		}
	}
	shown, err := f.shown()
	if err != nil || dir == ownDirNode {
		return f.status(err)
	}
	return f.status(f.pool.ReadDir(f.original(dir), meta.Cookie(in.Offset), false, func(e meta.Entry, _ *meta.Inode) bool {
		return shown[e.Ino] == 0 || add(fuse.DirEntry{Name: e.Name, Ino: uint64(shown[e.Ino]), Mode: e.Type, Off: uint64(e.Cookie)})
	}))
}

// changed makes the kernel look a file's names up again.
func (f *restoredFS) changed(ino meta.Ino) {
	type name struct {
		dir  meta.Ino
		name string
	}
	var names []name
	err := f.pool.DB.View(func(tx *meta.Tx) error {
		names = nil
		if n := tx.Inode(ino); n != nil && (f.jobs.Restored.InPlace() || n.Flags&meta.Restored != 0) {
			for _, link := range tx.Links(n) {
				names = append(names, name{link.Dir, path.Base(tx.Path(link))})
			}
		}
		return nil
	})
	if err != nil {
		f.pool.Log.WithError(err).Warn("the kernel may go on showing a video in place of its restored copy")
	}
	for _, n := range names {
		f.server.EntryNotify(uint64(n.dir), n.name)
	}
}
