package formatreader

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

const (
	sketchBit     Ino = 1 << 62
	segmentHeader     = 24
	headDistance      = 8
)

// Segment is a part of a sketch.
type Segment struct {
	Stream, Width, Height int64
	Times                 []int64
	H264                  []byte
}

// Sketch returns the size and the segments of a video's sketch, if it has one.
func (p *Pool) Sketch(video Ino) (size int64, segments []Segment, err error) {
	if len(p.Keys('i', uint64(video+sketchBit))) == 0 {
		return 0, nil, nil
	}
	n, err := p.Inode(video + sketchBit)
	if err != nil {
		return 0, nil, err
	}
	content, err := p.Content(n)
	for r := (record{rest: content}); err == nil && r.more(); {
		var s Segment
		s, err = r.segment()
		segments = append(segments, s)
	}
	if err != nil {
		return 0, nil, fmt.Errorf("sketch of inode %d: %w", video, err)
	}
	return n.Size, segments, nil
}

func (r *record) segment() (Segment, error) {
	if len(r.rest) < segmentHeader || string(r.rest[:4]) != "APS1" {
		return Segment{}, errRecord
	}
	b, sum := r.take(segmentHeader+int(binary.LittleEndian.Uint32(r.rest[4:]))), r.take(4)
	if r.bad || crc32.Checksum(b, crc32.MakeTable(crc32.Castagnoli)) != binary.LittleEndian.Uint32(sum) {
		return Segment{}, errors.New("a segment has the wrong sum")
	}
	return parseSegment(b[segmentHeader:], int64(binary.LittleEndian.Uint64(b[8:])), int64(binary.LittleEndian.Uint64(b[16:])))
}

func parseSegment(payload []byte, time, last int64) (Segment, error) {
	body := record{rest: payload}
	s := Segment{Stream: body.size(), Width: body.size(), Height: body.size(), Times: []int64{time}}
	body.skip("s")
	steps, pictures := body.deflated(), record{rest: body.bytes()}
	for steps.more() {
		time += steps.size()
		s.Times = append(s.Times, time)
	}
	if time != last {
		steps.fail()
	}
	heads, lengths, tails := pictures.deflated(), pictures.deflated(), record{rest: pictures.bytes()}
	var earlier [][]byte
	for heads.more() {
		head := heads.take(int(heads.take(1)[0]))
		if n := len(earlier); n >= headDistance {
			for i := range min(len(head), len(earlier[n-headDistance])) {
				head[i] += earlier[n-headDistance][i]
			}
		}
		earlier = append(earlier, head)
		s.H264 = append(append(append(s.H264, 0, 0, 1), head...), tails.take(int(lengths.size()))...)
	}
	return s, errors.Join(body.end(), steps.end(), pictures.end(), heads.end(), lengths.end(), tails.end())
}

func (r *record) deflated() record {
	b, err := io.ReadAll(flate.NewReader(bytes.NewReader(r.bytes())))
	return record{rest: b, bad: err != nil}
}
