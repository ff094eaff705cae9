package ingest

import (
	"maps"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/video/split"
)

// maxStreams bounds the finished scans that wait to be recorded.
const maxStreams = 4096

// Stream is one video that is being written from front to back.
type Stream struct {
	ino        meta.Ino
	settings   policy.Settings
	key, delta meta.Class

	// streams.mu guards this.
	progress progress

	// Splitter.mu guards these.
	scan       *classify.Follower // nil before the first bytes and after the last
	fed, split int64
	memory     int64
	// keyLimit and deltaLimit are the lengths of full stripes.
	keyLimit, deltaLimit int64
	windowLimit          int64
	// reopened says that the scan went on from a bookmark. Such a file may be closed after every few bytes.
	reopened bool
}

// progress is what transactions need to know of a stream.
type progress struct {
	size int64
	// recorded is where the video's record in the metadata ends.
	recorded int64
	// outcome is that of the last scan that was finished.
	outcome *meta.Video
	// newest is the last stripe that it added to.
	newest stripe.ID
}

func (f *Stream) window() int64 { return min(split.MaxWindow, f.windowLimit, f.deltaLimit/2) }

func (f *Stream) stripeLimit(class meta.Class) int64 {
	if class == f.key {
		return f.keyLimit
	}
	return f.deltaLimit
}

// meets reports whether the stream stores a file as its target asks. Key ranges are left to background work.
func (f *Stream) meets(t tiering.Target) bool {
	return t.Settings == f.settings && !t.Exact && len(t.KeyRanges) == 0
}

// streams holds those that still count. Any change to a file other than an append takes its stream out.
type streams struct {
	mu    sync.Mutex
	files map[meta.Ino]*Stream
}

func (ss *streams) get(ino meta.Ino) *Stream {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return ss.files[ino]
}

func (ss *streams) has(f *Stream) bool { return ss.get(f.ino) == f }

func (ss *streams) inodes() []meta.Ino {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return slices.Collect(maps.Keys(ss.files))
}

func (ss *streams) full() bool {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return len(ss.files) >= maxStreams
}

func (ss *streams) remove(f *Stream) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if ss.files[f.ino] == f {
		delete(ss.files, f.ino)
	}
}

func (ss *streams) changed(ino meta.Ino, from int64) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if f := ss.files[ino]; f != nil && from < f.progress.size {
		delete(ss.files, ino)
	}
}

// written notes a write, which may have started a stream, and returns the stream that it has appended to, or nil.
func (ss *streams) written(ino meta.Ino, started *Stream, off int64, n int) *Stream {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if started != nil {
		ss.files[ino] = started
	}
	f := ss.files[ino]
	if f == nil || f.progress.size != off {
		delete(ss.files, ino)
		return nil
	}
	f.progress.size += int64(n)
	return f
}

func (ss *streams) progressOf(f *Stream) progress {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return f.progress
}

func (ss *streams) update(f *Stream, change func(*progress)) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	change(&f.progress)
}

// Writing is told, within its update, that the first n bytes of data are being written to a file. If that succeeds
// and appends to a stream, *appended is set, and the caller then passes the bytes to Feed.
func (s *Splitter) Writing(tx *meta.Tx, file *meta.Inode, data []byte, n int, off int64, appended **Stream) {
	started := s.newStream(tx, file, data, off)
	tx.OnSuccess(func() { *appended = s.streams.written(file.Ino, started, off, n) })
}

// newStream returns one if a write starts a video, or goes on with one that is split.
func (s *Splitter) newStream(tx *meta.Tx, n *meta.Inode, data []byte, off int64) *Stream {
	known := n.Flags&meta.HasVideo != 0
	if off > 0 && (!known || s.Follows(n.Ino)) || s.parts.Watched(n.Ino) {
		return nil
	}
	f := &Stream{ino: n.Ino, progress: progress{size: off}}
	switch {
	case !known && (n.Mapped > 0 || !mayBeVideo(data)), known && !s.resumable(tx, n, off):
		return nil
	case known:
		v := tx.Video(n)
		f.split = v.End
		f.progress.recorded, f.progress.outcome = v.End, v
	}
	rules := s.parts.Rules
	target := rules.Target(tx, n)
	f.settings = target.Settings
	if !f.meets(target) || s.streams.full() {
		return nil
	}
	// New data never lands below the pool's parities; background work lowers it.
	pool := rules.Parities()
	if in := target.In(pool); in.Parity < pool.Parity || in.DeltaParity < pool.DeltaParity {
		return nil
	}
	f.key = rules.Class(target, meta.Key)
	f.delta = rules.Class(target, meta.Delta)
	return f
}

// resumable reports whether a write at off appends to a split video whose scan can go on from its bookmark.
func (s *Splitter) resumable(tx *meta.Tx, n *meta.Inode, off int64) bool {
	v := tx.Video(n)
	job, queued := tx.Job(n.Ino)
	edited := queued && job.From < v.End
	return off == n.Mapped && off >= v.End && off-v.End <= split.MaxWindow &&
		v.Reason == "" && len(v.Bookmark) > 0 && !edited && s.parts.Buffer.DirtyBytes(n.Ino) == 0
}

// mayBeVideo judges a file by its first write. A transport stream may come a packet at a time.
func mayBeVideo(data []byte) bool {
	const packet, syncByte = 188, 0x47
	return classify.Sniff(data) || len(data) < classify.SniffLen && len(data)%packet == 0 && data[0] == syncByte
}
