package classify

import "github.com/apprfs/apprfs/internal/video/bitstream"

func sniffH264(head []byte) bool {
	return sniffRaw(head, func(nal []byte) bool {
		return nal[0]&31 == bitstream.H264SPSType && bitstream.ParseH264SPS(nal) != nil
	})
}

func sniffHEVC(head []byte) bool {
	return sniffRaw(head, func(nal []byte) bool {
		kind, _ := hevcType(nal)
		sps, _ := bitstream.ParseHEVCSPS(nal)
		return kind == bitstream.HEVCSPSType && sps != nil
	})
}

// sniffRaw wants a start code at once, and a sequence parameter set soon after.
func sniffRaw(head []byte, isSPS func(nal []byte) bool) bool {
	if at := bitstream.StartCode(head[:min(len(head), 4)], 0); at < 0 || head[0] != 0 {
		return false
	}
	for _, nal := range splitHeaders(head) {
		if len(nal) < 2 || nal[0]&0x80 != 0 {
			return false
		}
		if isSPS(nal) {
			return true
		}
	}
	return false
}

func walkRaw(codec bitstream.Codec) func(*scan) {
	return func(s *scan) {
		t := s.track(0, bitstream.Config{Codec: codec})
		if t == nil {
			return
		}
		a, off := &stream{track: t, codec: codec, strict: true}, s.saved(0)
		s.streams = append(s.streams, a)
		for {
			s.walked = off
			block := s.in.peek(off, readBlock-int(off%readBlock))
			n := beforeHole(block, off)
			a.write(block[:n], off)
			off += int64(n)
			if n == 0 {
				break
			}
		}
		a.cut()
		s.pause(off, a.pending(off))
		a.flush()
	}
}

// beforeHole returns how many bytes of b, which lies at off, come before a page of zeros.
func beforeHole(b []byte, off int64) int {
	for i := int(-off & (page - 1)); i+page <= len(b); i += page {
		if isZero(b[i : i+page]) {
			return i
		}
	}
	return len(b)
}
