package classify

import (
	"iter"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// sample is one packet of a video stream: size bytes of the file at off, or, where the container
// scatters them, data, which runs locates.
type sample struct {
	in       *reader
	off      int64
	size     int
	data     []byte
	runs     []framemap.Run
	skip     int  // bytes of runs before data
	stripped int  // of its first bytes, those that are not in the file
	partial  bool // it may lack its end, so it stays key
}

// peek returns up to n of the sample's bytes from at. They are valid until the next peek.
func (s sample) peek(at, n int) []byte {
	n = min(n, s.size-at)
	if n <= 0 {
		return nil
	}
	if s.data != nil {
		return s.data[at : at+n]
	}
	return s.in.peek(s.off+int64(at), n)
}

// locate appends to pool the runs of n bytes from at, and returns those runs too.
func (s sample) locate(pool []framemap.Run, at, n int) (grown, runs []framemap.Run) {
	if s.data == nil {
		grown = append(pool, framemap.Run{Off: s.off + int64(at), Len: n, Count: 1})
	} else {
		grown = append(pool, framemap.Slice(nil, s.runs, s.skip+at, n)...)
	}
	return grown, grown[len(pool):]
}

// entry says whether decoding can start at a picture.
type entry uint8

const (
	noEntry     entry = iota
	openEntry         // its leading frames may refer to the GOP before
	closedEntry       // nothing after it refers to anything before
)

// picture is what a sample's own bytes prove.
type picture struct {
	present   bool // the sample holds a picture
	intra     bool // its first picture is not predicted
	entry     entry
	reference bool
	coupled   bool   // its B pictures cannot be parsed without the reference picture before them
	early     bool   // of a kind that may be shown before the key frame that it follows
	field     bool   // it is one field alone
	refresh   bool   // a gradual refresh starts here, in place of a key frame
	interval  micros // between frames, if the stream says
	// units are the parts that have a stand-in and room for it, should the picture not be a key frame.
	units []framemap.Unit
}

// maxUnits bounds the slices or pictures in a sample. One with more stays key.
const maxUnits = 1024

// parser reads one track's samples.
type parser interface {
	// parse fills in p, and reports whether the sample has the codec's framing.
	parse(s sample, p *picture) bool
	// learn takes a parameter set or sequence header, and ignores anything else.
	learn(set []byte)
	// state returns what a new parser needs to go on from here.
	state() bitstream.Config
}

func newParser(s *scan, c bitstream.Config) parser {
	var p parser
	headers := headerCache{scan: s, config: bitstream.Config{Codec: c.Codec}}
	switch c.Codec {
	case bitstream.H264:
		p = newH264(s, c.LengthSize)
	case bitstream.HEVC:
		p = newHEVC(s, c.LengthSize)
	case bitstream.AV1:
		p = &av1Parser{headerCache: headers}
	case bitstream.VP8:
		p = &vp8Parser{headers}
	case bitstream.VP9:
		p = &vp9Parser{headers}
	case bitstream.MPEG2:
		p = &mpeg2Parser{headers}
	case bitstream.MPEG4:
		p = &mpeg4Parser{headers}
	default:
		return nil
	}
	for _, set := range c.Sets {
		p.learn(set)
	}
	return p
}

// nal is a NAL unit within a sample, or any other unit that follows a start code.
type nal struct {
	start, end int // of the unit itself
	prefix     int // length of the size field before it
}

// maxSet is the longest parameter set that is used.
const maxSet = 4096

// nals yields a sample's units. It sets *ok to false if they do not fill the sample.
func nals(s sample, lengthSize int, ok *bool) iter.Seq[nal] {
	return func(yield func(nal) bool) {
		if lengthSize == 0 {
			startCodeUnits(s, ok, yield)
			return
		}
		for at := 0; at < s.size; {
			head := s.peek(at, lengthSize+1)
			if len(head) <= lengthSize {
				*ok = false
				return
			}
			start, n := at+lengthSize, bigEndian(head[:lengthSize])
			if n == 0 || n > int64(s.size-start) {
				*ok = false
				return
			}
			at = start + int(n)
			if !yield(nal{start, at, lengthSize}) {
				return
			}
		}
	}
}

func startCodeUnits(s sample, ok *bool, yield func(nal) bool) {
	// The whole sample is buffered now, so peeks within it leave data valid.
	data := s.peek(0, s.size)
	at := bitstream.StartCode(data, 0)
	if at < 0 || at > 0 && (at > page || !isZero(data[:at])) {
		*ok = false
		return
	}
	for at >= 0 {
		start, end := at+3, len(data)
		at = bitstream.StartCode(data, start+1)
		if at >= 0 {
			end = at
		}
		// Zeros before a start code are not part of the unit.
		for end > start+1 && data[end-1] == 0 {
			end--
		}
		if end > start && !yield(nal{start: start, end: end}) {
			return
		}
	}
}

// head returns up to limit of the unit's first bytes.
func (n nal) head(s sample, limit int) []byte { return s.peek(n.start, min(limit, n.end-n.start)) }

// unit covers n and its size field, and keeps that field and a header of the given size.
func (n nal) unit(header, config int) framemap.Unit {
	return framemap.Unit{Off: n.start - n.prefix, Len: n.end - n.start + n.prefix, Keep: n.prefix + header, Config: config}
}
