// Package ingest splits a video while it is being written, so that it reaches the disks once.
//
// A video that is written from front to back is a stream. It is scanned as it arrives, and what the scan proves is
// moved from the write buffer into key and delta stripes. All of that is a short cut: the file stays queued like any
// other, and if its stream is given up, or lost in a crash, background work scans it afresh and rewrites what differs.
//
// The package changes the metadata and the buffer. It writes to no disk itself, and never waits for a commit.
package ingest

import (
	"io"
	"sync"
	"sync/atomic"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
)

// Buffer is the written bytes that are not on the disks yet.
type Buffer interface {
	Runs(ino meta.Ino, from, to int64) buffer.Runs
	DirtyBytes(ino meta.Ino) int64
	Failure() error
	PendingUpTo(last stripe.ID) bool
	MakeWay(needs []tiering.Need, full func(meta.Class) int64) (busy <-chan struct{})
	Move(tx *meta.Tx, ino meta.Ino, from, to int64, needs []tiering.Need, fill func([]*buffer.Slabs)) []meta.Piece
}

// Room is what the disks have left.
type Room interface {
	Space() stripe.Space
	SpaceFor(meta.Class) stripe.Space
	HotRoom() int64
}

// Parts are what a Splitter works with.
type Parts struct {
	DB     *meta.DB
	Rules  *tiering.Rules
	Buffer Buffer
	Room   Room
	Log    logrus.FieldLogger
	// Changed has a change to the metadata committed soon.
	Changed func()
	// Open reads a file, for the bytes that a scan needs again.
	Open func(meta.Ino) io.ReaderAt
	// Watched reports whether background work is reading a file.
	Watched func(meta.Ino) bool
	// WritableDisks counts those that take new shards.
	WritableDisks func() int
	// Memory bounds all scans together.
	Memory int64
}

// Splitter follows the streams of one pool.
type Splitter struct {
	parts   Parts
	streams streams
	busy    atomic.Bool // scanning is not empty

	// mu is held while any stream is scanned or split. It comes before the metadata's lock.
	mu       sync.Mutex
	scanning []*Stream
	memory   int64 // of their scans
}

// New returns a Splitter with no streams.
func New(parts Parts) *Splitter {
	return &Splitter{parts: parts, streams: streams{files: map[meta.Ino]*Stream{}}}
}

// Busy reports whether any file is being scanned.
func (s *Splitter) Busy() bool { return s.busy.Load() }

// Follows reports whether a file has a stream. It may be called within a transaction.
func (s *Splitter) Follows(ino meta.Ino) bool { return s.streams.get(ino) != nil }

// Changed ends a file's stream, unless the change lies beyond what has been written. Call it within the update.
func (s *Splitter) Changed(ino meta.Ino, from int64) { s.streams.changed(ino, from) }

// Scanning reports whether a file is being split as it is written.
func (s *Splitter) Scanning(ino meta.Ino) (scanning bool) {
	s.withScan(ino, func(*Stream) { scanning = true })
	return scanning
}

// Closed says that no program has the file open for writing any more. It spares a video's last bytes a second
// writing, and is not needed for anything else.
func (s *Splitter) Closed(ino meta.Ino) {
	s.withScan(ino, func(f *Stream) {
		if !f.reopened {
			s.finishScan(f)
		}
	})
}

// Flush takes what is proven out of the dirty bytes, before they are sealed. A file with no more than least is left
// alone: so little is better stored cold, and read back once a window has gathered.
func (s *Splitter) Flush(least int64) {
	s.eachScan(func(f *Stream) {
		if s.parts.Buffer.DirtyBytes(f.ino) > min(least, f.window()/2) {
			s.splitProven(f, 1)
		}
	})
}

// EndAll takes all the files that are being scanned to have ended.
func (s *Splitter) EndAll() { s.eachScan(s.finishScan) }

// End does so for one file, and reports whether its split bytes have yet to be committed to reach the disks.
func (s *Splitter) End(ino meta.Ino) (pending bool) {
	s.withScan(ino, s.finishScan)
	f := s.streams.get(ino)
	return f != nil && s.parts.Buffer.PendingUpTo(s.streams.progressOf(f).newest)
}

// withScan runs fn, with mu held, on a file's stream if that is being scanned.
func (s *Splitter) withScan(ino meta.Ino, fn func(*Stream)) {
	if !s.Busy() {
		return
	}
	f := s.streams.get(ino)
	if f == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.scan != nil {
		fn(f)
	}
}

// eachScan runs fn, with mu held, on each stream that is being scanned.
func (s *Splitter) eachScan(fn func(*Stream)) {
	if !s.Busy() {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.currentScans() {
		fn(f)
	}
}
