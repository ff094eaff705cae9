package classify

import (
	"cmp"
	"errors"
	"io"
	"iter"
	"slices"
	"unsafe"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

var (
	errMemory    = errors.New("the scan needs more memory than it may take")
	errStopped   = errors.New("the scan was stopped")
	errRetracted = errors.New("frames that were given out belong to a GOP that is not regular")
)

const (
	// followerMemory is about what a walker and its parsers hold, whatever the file.
	followerMemory = 128 << 10
	// openingFrames is how many frames it takes until a muxer has begun every track, as a rule.
	openingFrames = 32
)

// Follower maps a video while it is written from front to back. It finds the frames that Scan would find in the
// whole file, or else fails, or finishes with a Reason: then only Scan can tell what the file is.
//
// It is not safe for concurrent use, and must be stopped.
type Follower struct {
	in     reader
	scan   *scan // nil until the container is known
	result *Map
	walk   func() (struct{}, bool)
	stop   func()
}

// Progress is how far a Follower has come.
type Progress struct {
	Container string
	// Start and End bound the bytes whose frames are all known.
	Start, End int64
	Frames     int64
	// Worthwhile says that those bytes would be split, were they all that the file is going to have.
	Worthwhile bool
	// Indexed says that an index promises more, and that the file will not be split unless all of it comes.
	Indexed bool
}

// Follow starts a scan of what r will hold, from the start or from a bookmark.
func Follow(r io.ReaderAt, from Bookmark) *Follower {
	f := &Follower{in: reader{src: r}}
	f.walk, f.stop = iter.Pull(func(yield func(struct{}) bool) {
		in := &f.in
		in.wait = func() {
			if !yield(struct{}{}) {
				in.err, in.wait = errStopped, nil
			}
		}
		format := detect(in.peek(0, SniffLen))
		if format == nil {
			f.result = &Map{Reason: reasonNotVideo}
			return
		}
		f.scan = resume(in, format.name, from)
		format.walk(f.scan)
		if f.scan.refusal == "" {
			in.finalSize()
		}
		f.result = f.scan.finish()
	})
	return f
}

// Feed says that the file has grown to a size. fresh, which may be empty, is its last bytes: they need not be read
// then, and are not kept. Feed fails if the scan is over, or would hold more than memory bytes.
func (f *Follower) Feed(size int64, fresh []byte, memory int64) error {
	old := f.in.size
	f.in.size, f.in.fresh, f.in.limit = size, fresh, memory
	if f.scan != nil {
		f.scan.grow(old)
	}
	f.walk()
	f.in.fresh = nil
	switch err := f.failure(); {
	case err != nil:
		return err
	case f.result != nil:
		return errors.New(f.result.Reason)
	case f.scan != nil && f.scan.refusal != "":
		return errors.New(f.scan.refusal)
	case f.Memory() > memory:
		return errMemory
	}
	return nil
}

func (f *Follower) failure() error {
	if f.scan != nil && f.scan.retracted {
		return cmp.Or(f.in.err, errRetracted)
	}
	return f.in.err
}

// Memory returns about how many bytes the Follower holds.
func (f *Follower) Memory() int64 {
	bytes := 0
	if s := f.scan; s != nil {
		bytes = s.mapBytes
		for _, t := range s.tracks {
			bytes += held(t.pending) + held(t.runs) + held(t.units)
		}
		for _, a := range s.streams {
			bytes += held(a.data) + held(a.runs) + held(a.marks)
		}
	}
	return followerMemory + f.in.kept + int64(bytes)
}

func held[T any](s []T) int { return cap(s) * int(unsafe.Sizeof(s[0])) }

// Progress reports on what has been fed.
func (f *Follower) Progress() Progress {
	s := f.scan
	if s == nil {
		return Progress{}
	}
	p := Progress{Container: s.m.Container, Start: s.m.Start, End: min(s.walked, f.in.size), Indexed: s.indexed}
	for _, a := range s.streams {
		p.End = min(p.End, a.pending(p.End))
	}
	for _, t := range s.tracks {
		p.Frames += t.frames
	}
	// Times count from where playback starts, which a track that has yet to be seen may bring forward.
	if p.End < p.Start || !s.originSet && p.Frames < openingFrames {
		p.End = p.Start
	}
	p.Worthwhile = worthwhile(s.deltaSoFar(), p.End)
	return p
}

// Window returns the window for a span below the Progress's End. No later span may start before this one.
// Of a GOP that is still open it knows the end and the timing only as far as it has come.
func (f *Follower) Window(span Span) *Window {
	s := f.scan
	known := Map{configs: s.m.configs}
	for i, t := range s.tracks {
		groups := s.m.tracks[i]
		passed := 0
		for ; passed < len(groups) && groups[passed].end <= span.Off; passed++ {
			s.mapBytes -= groups[passed].memory()
		}
		groups = slices.Delete(groups, 0, passed)
		s.m.tracks[i] = groups
		if open := t.draft(span); open.data != nil {
			groups = append(slices.Clip(groups), open)
			t.lent = true
		}
		known.tracks = append(known.tracks, groups)
	}
	return known.Window(span)
}

// draft encodes the open group as it stands, if it has begun by the end of span.
func (t *track) draft(span Span) storedGroup {
	if len(t.runs) == 0 || t.runs[0].Off >= span.End() {
		return storedGroup{}
	}
	copied, next := *t, micros(-framemap.MaxTime)
	copied.pending = slices.Clone(t.pending)
	if t.held != nil {
		next = *t.held
	}
	return copied.encode(next)
}

// Finish says that the file has ended, and returns its map. That has no frames before the last Window's span.
func (f *Follower) Finish() (*Map, error) {
	if f.in.wait == nil && f.result == nil {
		return nil, errStopped
	}
	f.in.wait = nil
	f.walk()
	if err := f.failure(); err != nil {
		return nil, err
	}
	return f.result, nil
}

// Stop frees the Follower. It may be called at any time, and more than once.
func (f *Follower) Stop() { f.stop() }
