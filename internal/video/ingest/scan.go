package ingest

import (
	"slices"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
)

const (
	// maxBacklog is how far a file may run ahead of what has been split, before it is left to background work.
	maxBacklog = 64 << 20
	// maxBookmark bounds the memory of a finished scan that waits to be recorded.
	maxBookmark = 2 << 10
	// leastMemory is set aside for each scan. It also leaves each video enough of the dirty bytes to hold its frame in
	// progress.
	leastMemory = 512 << 10
)

// Feed scans the bytes that a write has appended, and splits each window that is full.
func (s *Splitter) Feed(f *Stream, data []byte, off int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	end := off + int64(len(data))
	if end <= f.fed {
		return // a later write has overtaken this one
	}
	if f.scan == nil && !s.startScan(f) || f.scan.Feed(end, data, s.parts.Memory-s.memory+f.memory) != nil {
		s.giveUp(f)
		return
	}
	held := max(leastMemory, f.scan.Memory())
	s.memory += held - f.memory
	f.memory = held
	f.fed = end
	s.splitProven(f, f.window())
	if f.fed-f.split > maxBacklog {
		s.giveUp(f)
	}
}

// The functions below need mu.

// startScan reports whether the scan could be started, or resumed.
func (s *Splitter) startScan(f *Stream) bool {
	s.currentScans() // the others give their memory back
	var from classify.Bookmark
	if outcome := s.streams.progressOf(f).outcome; outcome != nil {
		from = outcome.Bookmark
	}
	if !s.streams.has(f) || f.split > 0 && len(from) == 0 || s.memory+leastMemory > s.parts.Memory {
		return false
	}
	keySpace := s.parts.Room.SpaceFor(f.key)
	f.keyLimit, f.windowLimit = keySpace.Stripe, s.parts.Rules.WindowLimit(keySpace)
	f.deltaLimit = s.parts.Room.SpaceFor(f.delta).Stripe
	f.scan = classify.Follow(s.parts.Open(f.ino), from)
	f.reopened = f.split > 0
	s.scanning = append(s.scanning, f)
	s.busy.Store(true)
	return true
}

func (s *Splitter) stopScan(f *Stream) {
	if f.scan == nil {
		return
	}
	f.scan.Stop()
	s.memory -= f.memory
	f.scan, f.memory = nil, 0
	s.scanning = slices.DeleteFunc(s.scanning, func(other *Stream) bool { return other == f })
	s.busy.Store(len(s.scanning) > 0)
}

// giveUp leaves a file to background work.
func (s *Splitter) giveUp(f *Stream) {
	s.stopScan(f)
	s.streams.remove(f)
}

// currentScans returns the scans whose streams still count, and stops the others.
func (s *Splitter) currentScans() (current []*Stream) {
	for _, f := range slices.Clone(s.scanning) {
		if s.streams.has(f) {
			current = append(current, f)
		} else {
			s.stopScan(f)
		}
	}
	return current
}

// splitProven splits windows for as long as there are at least so many bytes for one.
func (s *Splitter) splitProven(f *Stream, least int64) {
	if f.fed-f.split < least {
		return
	}
	switch at := f.scan.Progress(); {
	case f.reopened && at.Start == 0:
		s.giveUp(f) // the bookmark was not taken
	case at.Worthwhile || f.split > at.Start:
		s.splitUpTo(f, meta.Video{Container: at.Container, Frames: at.Frames, End: at.End}, least, f.scan.Window)
	}
}

// finishScan takes the file to have ended, and splits the rest.
func (s *Splitter) finishScan(f *Stream) {
	m, err := f.scan.Finish()
	if err != nil || m.Reason != "" || m.End < f.split || f.reopened && m.Start == 0 {
		s.giveUp(f)
		return
	}
	outcome := meta.Video{Container: m.Container, Frames: m.Frames, End: m.End, Bookmark: m.Bookmark}
	if !s.splitUpTo(f, outcome, 1, m.Window) || len(m.Bookmark) > maxBookmark {
		s.giveUp(f)
		return
	}
	s.stopScan(f)
	s.streams.update(f, func(p *progress) { p.outcome = &outcome })
}
