package classify

import (
	"bytes"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// Start codes of a program stream.
const (
	psPack       = 0xba
	psPrivate    = 0xbd
	psFirstAudio = 0xc0
	psFirstVideo = 0xe0
	psLastVideo  = 0xef
)

var psPackStart = []byte{0, 0, 1, psPack}

func sniffPS(head []byte) bool {
	size := framemap.ProgramUnit(head)
	return bytes.HasPrefix(head, psPackStart) && size > 0 && size < len(head) && framemap.ProgramUnit(head[size:]) > 0
}

// psWalker walks an MPEG-1 system stream or an MPEG-2 program stream.
type psWalker struct{ pesWalker }

func walkPS(s *scan) {
	w := &psWalker{pesWalker{scan: s}}
	off := w.start(0)
	for s.refusal == "" {
		s.walked = off
		head := s.in.peek(off, framemap.ProgramHeader)
		size := framemap.ProgramUnit(head)
		if size == 0 {
			gap := s.in.peek(off, maxGlitch)
			size = bytes.Index(gap, psPackStart)
			// A Video CD has a few zeros after some packs, which interrupt nothing.
			if size <= 0 || (size > page/16 || !isZero(gap[:size])) && !w.resync(off, size) {
				break
			}
		} else if id := head[3]; !s.in.holds(off, int64(size)) {
			break
		} else if id == psPrivate || id >= psFirstAudio && id <= psLastVideo {
			w.packet(id, s.in.peek(off, size), off)
		}
		off += int64(size)
	}
	w.stop(off, off)
}

func (w *psWalker) packet(id byte, p []byte, off int64) {
	header, stamps := pesHeader(p)
	if header == 0 {
		header, stamps = systemHeader(p)
	}
	if id < psFirstVideo {
		w.markOther(stamps)
		return
	}
	if len(p) > 6 && p[6]&0xc0 == 0x80 && p[6]&0x30 != 0 {
		w.refuse(reasonEncrypted)
		return
	}
	sound := header > 0 && header <= len(p)
	v := w.known(id)
	if v == nil && sound {
		v = w.discover(id, p[header:])
	}
	switch {
	case v == nil:
	case !sound:
		v.interrupt()
	case header < len(p):
		w.markVideo(v, stamps, off)
		v.write(p[header:], off+int64(header))
		v.cut()
	}
}

func (w *psWalker) known(id byte) *pesStream {
	for _, v := range w.video {
		if v.track.id == int64(id) {
			return v
		}
	}
	return nil
}

// discover adds a stream once a packet shows its codec. No table need name it.
func (w *psWalker) discover(id byte, payload []byte) *pesStream {
	codec := codecOf(payload)
	if codec == bitstream.Unknown {
		w.unknownVideo = true
		return nil
	}
	t := w.track(int64(id), bitstream.Config{Codec: codec})
	if t == nil {
		return nil
	}
	return w.addStream(t)
}

// codecOf looks for the header with which a video stream can start.
func codecOf(b []byte) bitstream.Codec {
	const mpeg4Sequence = 0xb0
	switch {
	case bytes.Contains(b, []byte{0, 0, 1, mpeg4Sequence}):
		return bitstream.MPEG4
	case sniffH264(b):
		return bitstream.H264
	case sniffHEVC(b):
		return bitstream.HEVC
	case bytes.Contains(b, []byte{0, 0, 1, bitstream.MPEG2SequenceCode}) && !bytes.Contains(b, []byte{0, 0, 1, bitstream.MPEG4Plane}):
		return bitstream.MPEG2
	}
	return bitstream.Unknown
}

// systemHeader returns the length of an MPEG-1 packet's header, or 0, and its times.
func systemHeader(p []byte) (size int, stamps framemap.Stamps) {
	const fixed, bufferSize, untimed = 6, 1, 0x0f
	rest := p[min(fixed, len(p)):]
	for len(rest) > 0 && rest[0] == 0xff { // stuffing
		rest = rest[1:]
	}
	if len(rest) > 2 && rest[0]>>6 == bufferSize {
		rest = rest[2:]
	}
	size = len(p) - len(rest)
	switch {
	case len(rest) == 0:
	case rest[0] == untimed:
		return size + 1, stamps
	case rest[0]>>5 == 1:
		which := rest[0] >> 4
		return size + 5*int(which-1), readStamps(rest, which)
	}
	return 0, stamps
}
