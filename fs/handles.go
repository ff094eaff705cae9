package fs

import (
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// maxPrimed is the largest file that is handed to the kernel unasked.
const maxPrimed = 128 << 10

// handle is an open file.
type handle struct {
	stream content.Stream
	use    *heat.Use
	users  *users
	writes bool
	// direct says that its writes go around the kernel's cache.
	direct bool
	// mappable says that it could back a shared writable mapping.
	mappable bool
	// synchronous says that it was opened with O_SYNC or O_DSYNC.
	synchronous bool
}

// users are a file's handles, and the truncations under way: all that can change its content.
type users struct {
	count, writers int
	// pinned says that the mtime was set after the last write. Pages of a shared mapping that arrive now were
	// most likely dirtied before, and must not move it.
	pinned bool
	// shared says that there has been more than one, so the kernel may have cached some of the file.
	shared atomic.Bool
	// primed, if the first user made it, is closed once that one has filled the kernel's cache.
	primed   chan struct{}
	mappings mappings
}

func writes(flags uint32) bool { return flags&syscall.O_ACCMODE != syscall.O_RDONLY }

// enter counts a user of a file. If the first is a reader, a small file that is in memory anyway goes to the
// kernel's cache, which spares the request to read it. Later users wait for that, so it cannot be out of date.
func (f *filesystem) enter(ino meta.Ino, reader bool) *users {
	f.mu.Lock()
	u, recent := f.users[ino], &f.primed[ino%meta.Ino(len(f.primed))]
	prime := u == nil && reader && *recent != ino
	if u == nil {
		u = &users{}
		f.users[ino] = u
	} else {
		u.shared.Store(true)
	}
	u.count++
	if prime {
		u.primed, *recent = make(chan struct{}), ino
	}
	f.mu.Unlock()
	if prime {
		defer close(u.primed)
		f.prime(ino)
	} else if u.primed != nil {
		<-u.primed
	}
	return u
}

// prime cannot deadlock: only a request through a handle holds a page's lock while it waits for us.
func (f *filesystem) prime(ino meta.Ino) {
	buf := buffer.Get(maxPrimed)
	defer buf.Put()
	if content := f.pool.AtHand(ino, buf.B); len(content) > 0 {
		f.server.InodeNotifyStoreCache(uint64(ino), 0, content) // the kernel asks for what it lacks
	}
}

func (f *filesystem) leave(ino meta.Ino, u *users, writer bool) {
	f.mu.Lock()
	if writer {
		u.writers--
		u.pinned = u.pinned && u.writers > 0
	}
	u.count--
	if u.count == 0 {
		delete(f.users, ino)
	}
	written := writer && u.writers == 0
	f.mu.Unlock()
	if written {
		f.pool.Ingest.Closed(ino)
	}
}

func (f *filesystem) isOpenForWriting(ino meta.Ino) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.users[ino] != nil && f.users[ino].writers > 0
}

// open makes a handle for a user who has entered.
func (f *filesystem) open(ino meta.Ino, u *users, flags uint32, created bool, out *fuse.OpenOut) {
	if !f.pool.Playback.Concealed(ino) {
		out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	}
	h := &handle{
		use: f.pool.Uses.Open(heat.ID(ino), created), users: u,
		writes: writes(flags), mappable: mappable(flags), synchronous: flags&syscall.O_DSYNC != 0,
	}
	if h.mappable {
		f.mu.Lock()
		u.mappings.handles.Add(1)
		f.mu.Unlock()
		// Holes that were read earlier must be read again, so that we learn of it.
		if !created && !u.mappings.holesCached.Load() && f.mayHaveHoles(ino) {
			out.OpenFlags &^= fuse.FOPEN_KEEP_CACHE
		}
	}
	// A file that is being filled anew is seldom read at once, so a copy in the kernel's cache is a waste. Only since
	// protocol 7.39 does the kernel first save and drop the pages that such a write covers.
	if flags&syscall.O_ACCMODE == syscall.O_WRONLY && (created || flags&syscall.O_TRUNC != 0) && f.server.KernelSettings().Minor >= 39 {
		h.direct = true
		out.OpenFlags = out.OpenFlags | fuse.FOPEN_DIRECT_IO
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.lastHandle++
	out.Fh, f.handles[f.lastHandle] = f.lastHandle, h
	if h.writes {
		u.writers++
	}
}

func (f *filesystem) handle(fh uint64) *handle {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.handles[fh]
}

// Flush tells the kernel not to ask again, which saves a round trip at each close. There is nothing to report: a
// write that is accepted cannot fail for lack of room later.
func (f *filesystem) Flush(cancel, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (f *filesystem) Release(_ cancel, in *fuse.ReleaseIn) {
	f.mu.Lock()
	h := f.handles[in.Fh]
	delete(f.handles, in.Fh)
	unmapped := h != nil && h.mappable && h.users.mappings.handles.Add(-1) == 0 && h.users.mappings.holesCached.Swap(false)
	f.mu.Unlock()
	if ino := inoOf(&in.InHeader); unmapped && f.mayHaveHoles(ino) {
		f.dropAttrs(ino) // for countMapped
	}
	if h != nil {
		h.use.End()
		f.pool.Files.EndStream(&h.stream)
		f.leave(inoOf(&in.InHeader), h.users, h.writes)
	}
}

func (f *filesystem) pinMtime(ino meta.Ino) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if u := f.users[ino]; u != nil {
		u.pinned = u.writers > 0
	}
}

// late reports whether a write must leave the mtime alone.
func (f *filesystem) late(ino meta.Ino, fromMapping bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	u := f.users[ino]
	if u != nil && !fromMapping {
		u.pinned = false
	}
	return u != nil && u.pinned
}
