package classify

import (
	"bytes"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// FLV's tags.
const (
	flvAudio, flvVideo, flvScript = 8, 9, 18
	flvEncrypted                  = 0x20
	// A tag has a header, a body, and then its length again.
	flvHeader, flvTrailer = 11, 4
)

func sniffFLV(head []byte) bool {
	return len(head) >= 9 && bytes.HasPrefix(head, []byte("FLV\x01")) && bigEndian(head[5:9]) == 9
}

// walkFLV reads the tags in a row, up to the first whose two lengths differ.
func walkFLV(s *scan) {
	off := max(9+flvTrailer, s.saved(0))
	for s.refusal == "" {
		s.walked = off
		c := cursor{rest: s.in.peek(off, flvHeader)}
		kind, size := c.uint(1), c.uint(3)
		stamp := c.uint(3) | c.uint(1)<<24
		body := off + flvHeader
		if c.uint(3) != 0 || c.short || !s.in.holds(body, size+flvTrailer) {
			break
		}
		// Looking at the body first keeps the reads going forward.
		s.in.peek(body, int(min(size+flvTrailer, readBlock)))
		// Some muxers leave the header out of the second length.
		if again := bigEndian(s.in.peek(body+size, flvTrailer)); size == 0 && kind == 0 || again != flvHeader+size && again != size {
			break
		}
		switch kind {
		case flvVideo:
			s.flvFrame(off, int(size), stamp)
		case flvAudio:
			const aac, setup = 10, 0
			if head := s.in.peek(body, 2); len(head) == 2 && (head[0]>>4 != aac || head[1] != setup) {
				s.plays(ticks(stamp, 1000))
			}
		case flvVideo | flvEncrypted:
			s.refuse(reasonEncrypted)
		}
		off = body + size + flvTrailer
	}
	s.pause(min(off, s.in.finalSize()), off)
}

// flvPacket is the start of a video tag's body.
type flvPacket struct {
	codec        bitstream.Codec
	setup, frame bool
	sync         bool
	delay        int64 // from decoding to showing
	size         int
}

// parseFLVPacket reads the classic form, or the enhanced one, which names its codec.
func parseFLVPacket(b []byte) (p flvPacket, ok bool) {
	const enhanced, key, command = 0x80, 1, 5
	const setup, frame, undelayedFrame = 0, 1, 3
	c := cursor{rest: b}
	first := c.uint(1)
	kind, delayed := first&15, true
	if first&enhanced == 0 {
		p.codec = map[int64]bitstream.Codec{7: bitstream.H264, 12: bitstream.HEVC}[kind]
		kind = c.uint(1)
		p.frame = kind == frame
	} else {
		p.codec = map[string]bitstream.Codec{
			"avc1": bitstream.H264, "hvc1": bitstream.HEVC, "av01": bitstream.AV1, "vp09": bitstream.VP9,
		}[string(c.take(4))]
		delayed = kind == frame && (p.codec == bitstream.H264 || p.codec == bitstream.HEVC)
		p.frame = kind == frame || kind == undelayedFrame
	}
	if delayed {
		p.delay = c.uint(3) << 40 >> 40
	}
	p.setup, p.sync, p.size = kind == setup, first>>4&7 == key, len(b)-len(c.rest)
	return p, !c.short && first>>4&7 != command
}

// flvFrame maps the video tag at off.
func (s *scan) flvFrame(off int64, size int, stamp int64) {
	p, ok := parseFLVPacket(s.in.peek(off+flvHeader, min(size, 8)))
	body, size := off+flvHeader+int64(p.size), size-p.size
	switch {
	case !ok:
	case p.codec == bitstream.Unknown:
		s.unknownVideo = true
	case p.setup:
		config := parseSetup(p.codec, bytes.Clone(s.in.peek(body, min(size, readBlock))))
		if t := s.track(0, config); t != nil {
			t.parser, t.described.Setup = newParser(s, config), config
		}
	case p.frame && len(s.tracks) > 0:
		if t := s.tracks[0]; t.described.Setup.Codec == p.codec {
			stamps := framemap.Stamps{Timed: true, PTS: stamp + p.delay, DTS: stamp, Packet: off}
			t.add(sample{in: s.in, off: body, size: size}, timing{time: ticks(stamps.PTS, 1000), known: true, sync: p.sync, stamps: stamps})
		}
	}
}
