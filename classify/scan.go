package classify

import (
	"time"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

type micros = framemap.Micros

const (
	second = micros(time.Second / time.Microsecond)

	maxTracks = 64
	// maxMapBytes bounds a map's memory. Frames past it, after a few million, stay key.
	maxMapBytes = 128 << 20
	// minDeltaPercent is the share of a file below which splitting is not worth a rewrite.
	minDeltaPercent = 10
	// rescanLimit is the size up to which a file that stays cold is scanned afresh when it grows, so
	// that its start is split too if it turns out to be worth it.
	rescanLimit = 64 << 20
)

// scan gathers what a container's walker finds.
type scan struct {
	progress
	in     *reader
	m      *Map
	tracks []*track
	// resumed is the walker's own state from a bookmark, or nil.
	resumed []int64
	// refusal rules out the whole file; excuse says why one track was passed over.
	refusal, excuse string
	// unknownVideo says that some video packets were of no codec that is known.
	unknownVideo bool
	configIDs    map[string]int
	mapBytes     int
	// work is what is left for building stand-ins to measure them, in coding tree blocks.
	work int64
	// steps is what is left of the MP4 samples that a file of this size can plausibly have.
	steps int64

	// walked is an offset before which the walker has found every frame, but for those still in its streams.
	walked  int64
	streams []*stream
	// indexed says that the file is of no use unless it is whole.
	indexed bool
	// visit, if set, is given each sample, and no map is made.
	visit func(framemap.Sample) bool
	// retracted says that frames which a Follower had given out belong to a GOP that is not regular.
	retracted bool
}

// progress is what a scan hands on in a bookmark, besides its tracks.
type progress struct {
	delta      int64  // bytes, since the file's start
	origin     micros // the time at which playback starts
	originSeen bool
	originSet  bool
}

func newScan(in *reader, container string) *scan {
	s := &scan{in: in, m: &Map{Container: container}, configIDs: map[string]int{}, work: 1 << 20, steps: 1024}
	s.grow(0)
	return s
}

// grow allows for the bytes by which the file has grown since it had the given size.
func (s *scan) grow(from int64) {
	size := s.in.size
	s.m.End = size
	s.work = s.work + size - from
	s.steps = s.steps + size/4 - from/4
}

// refuse rules the file out. The first reason stands.
func (s *scan) refuse(reason string) {
	if s.refusal == "" {
		s.refusal = reason
	}
}

// track returns the video track with the container's id, and adds it if it is new. Tracks that cannot
// be split are added too, to keep the numbering. It returns nil if there are too many.
func (s *scan) track(id int64, c bitstream.Config) *track {
	for _, t := range s.tracks {
		if t.id == id {
			return t
		}
	}
	if len(s.tracks) == maxTracks {
		s.refuse(reasonTooLarge)
		return nil
	}
	if !c.Codec.Valid() && s.excuse == "" {
		s.excuse = reasonCodec
	}
	t := &track{scan: s, id: id, number: len(s.tracks), parser: newParser(s, c), shownFrom: -framemap.MaxTime}
	t.described = framemap.Track{Number: t.number, Stream: t.number, ID: id, Setup: c}
	s.tracks = append(s.tracks, t)
	s.m.tracks = append(s.m.tracks, nil)
	return t
}

// plays notes that some stream has content at time t. Playback starts at the earliest such time that
// is known when the first GOP ends.
func (s *scan) plays(t micros) {
	if !s.originSet && (!s.originSeen || t < s.origin) {
		s.origin = clampTime(t)
		s.originSeen = true
	}
}

// config returns the index of c in the map, or -1 if the map is full.
func (s *scan) config(c bitstream.Config) int {
	key := string(framemap.AppendConfig(nil, c))
	id, known := s.configIDs[key]
	if !known {
		if s.mapBytes > maxMapBytes {
			return -1
		}
		id = len(s.m.configs)
		s.configIDs[key] = id
		s.m.configs = append(s.m.configs, c)
		s.mapBytes += 2*len(key) + 160
	}
	return id
}

// pause ends the walk of a container that can grow. The map speaks for the bytes before end, and
// state is what the walker needs to go on from there.
func (s *scan) pause(end int64, state ...int64) {
	s.in.finalSize()
	s.m.End = max(end, s.m.Start)
	if s.in.holeAt(end) {
		s.refuse(reasonHoles)
	}
	s.m.Bookmark = s.bookmark(state)
}

func (s *scan) finish() *Map {
	m := s.m
	for _, t := range s.tracks {
		t.finish()
		m.Frames += t.frames
	}
	m.Reason = s.reason()
	if m.Reason != "" {
		m.DeltaBytes, m.tracks, m.configs = 0, nil, nil
		if s.refusal != "" || m.Start == 0 && m.End < rescanLimit {
			m.Bookmark = nil
		}
	}
	return m
}

func worthwhile(delta, size int64) bool { return delta > 0 && delta >= size/100*minDeltaPercent }

func (s *scan) reason() string {
	var inter, stranded int64
	for _, t := range s.tracks {
		inter += t.inter
		stranded += t.stranded
	}
	switch {
	case s.refusal != "":
		return s.refusal
	case worthwhile(s.delta, s.m.End):
		return ""
	case s.excuse != "":
		return s.excuse
	case len(s.tracks) == 0 && s.unknownVideo:
		return reasonCodec
	case len(s.tracks) == 0:
		return reasonNoTrack
	case s.m.Frames == 0:
		return reasonNoFrames
	case inter == 0:
		return reasonAllIntra
	case stranded > inter/2:
		return reasonNoKeys
	}
	return reasonSmallGain
}

// clampTime leaves room to add and subtract times within the stored format's range.
func clampTime(t micros) micros { return min(max(t, -framemap.MaxTime/4), framemap.MaxTime/4) }

// ticks converts a time on a clock that ticks rate times a second.
func ticks(n, rate int64) micros {
	if rate <= 0 {
		return 0
	}
	return micros(n/rate)*second + micros(n%rate)*second/micros(rate)
}
