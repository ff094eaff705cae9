package restore

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/apprfs/apprfs/internal/video/restore/redraw"
	"github.com/apprfs/apprfs/internal/wire"
)

// A sketch is segments end to end, in order of time. Each is:
//
//	"APS1" | body length (4) | first time (8) | last time (8) | body | CRC-32C of all before it (4)
//
// with integers low byte first and times in the track's ticks. The body, in wire's codec, is the stream's index,
// the width and height, the restart time, the deflated steps from each frame's time to the next, and a packed H.264
// stream of 8-bit 4:2:0 pictures.
type segment struct {
	stream  int
	format  redraw.Format
	restart tick // a key frame from which to decode the frames after this segment
	times   []tick
	video   []byte
}

const (
	segmentMagic  = "APS1"
	segmentHeader = 24
	// A segment is this long at most, so that a stop loses little work.
	maxSegmentFrames = 900
	maxSegmentBytes  = 32 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func sketchFormat(width, height int) redraw.Format {
	return redraw.Format{Width: width, Height: height, ShiftX: 1, ShiftY: 1, Depth: 8}
}

func (s segment) marshal() []byte {
	var steps []byte
	for i, t := range s.times[1:] {
		steps = wire.Uint(steps, t-s.times[i])
	}
	body := wire.Uint(wire.Uint(wire.Uint(nil, s.stream), s.format.Width), s.format.Height)
	body = wire.Bytes(wire.Bytes(wire.Int(body, int64(s.restart)), deflate(steps)), s.video)
	b := binary.LittleEndian.AppendUint32([]byte(segmentMagic), uint32(len(body)))
	b = binary.LittleEndian.AppendUint64(b, uint64(s.times[0]))
	b = binary.LittleEndian.AppendUint64(b, uint64(s.times[len(s.times)-1]))
	b = append(b, body...)
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// place is where a segment is, in the sketch and in time.
type place struct {
	at, size    int64
	first, last tick
}

// placeAt reads a segment's header. Errors of the reader are passed on; all others wrap ErrBadSketch.
func placeAt(sketch *io.SectionReader, at int64) (place, error) {
	var h [segmentHeader]byte
	if at+segmentHeader > sketch.Size() {
		return place{}, fmt.Errorf("%w: it is cut short at byte %d", ErrBadSketch, at)
	}
	if n, err := sketch.ReadAt(h[:], at); n < len(h) {
		return place{}, fmt.Errorf("read the sketch: %w", err)
	}
	p := place{at, segmentHeader + int64(binary.LittleEndian.Uint32(h[4:])) + 4,
		tick(binary.LittleEndian.Uint64(h[8:])), tick(binary.LittleEndian.Uint64(h[16:]))}
	if string(h[:4]) != segmentMagic || p.size > min(sketch.Size()-at, maxSegmentBytes) {
		return place{}, fmt.Errorf("%w: no whole segment starts at byte %d", ErrBadSketch, at)
	}
	return p, nil
}

func (p place) read(sketch *io.SectionReader) (segment, error) {
	b := make([]byte, p.size)
	if n, err := sketch.ReadAt(b, p.at); n < len(b) {
		return segment{}, fmt.Errorf("read the sketch: %w", err)
	}
	bad := fmt.Errorf("%w: in the segment at byte %d", ErrBadSketch, p.at)
	b, sum := b[:len(b)-4], binary.LittleEndian.Uint32(b[len(b)-4:])
	if crc32.Checksum(b, castagnoli) != sum {
		return segment{}, bad
	}
	s, ok := parseSegment(b[segmentHeader:], p.first)
	if !ok || s.times[len(s.times)-1] != p.last {
		return segment{}, bad
	}
	return s, nil
}

func parseSegment(body []byte, first tick) (segment, bool) {
	r := wire.NewReader(body)
	s := segment{stream: wire.Read[int](r), times: []tick{first}}
	s.format = sketchFormat(wire.Read[int](r), wire.Read[int](r))
	s.restart = tick(r.Int())
	packed := r.Bytes()
	s.video = r.Bytes()
	steps, err := inflate(packed, binary.MaxVarintLen64*maxSegmentFrames)
	list := wire.NewReader(steps)
	for list.More() {
		s.times = append(s.times, s.times[len(s.times)-1]+wire.Read[tick](list))
	}
	w, h := s.format.Width, s.format.Height
	return s, err == nil && r.End() == nil && list.End() == nil && min(w, h) >= 2 && max(w, h) <= 4096 &&
		len(s.times) <= maxSegmentFrames
}
