package classify

import (
	"encoding/binary"
	"math"
	"strings"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

func sniffAVI(head []byte) bool {
	return len(head) >= 12 && string(head[:4]) == "RIFF" && string(head[8:12]) == "AVI "
}

// aviStream is a stream of any kind. Its clock is the count of its chunks.
type aviStream struct {
	video               *track
	isVideo             bool
	scale, rate, chunks int64
}

type aviWalker struct {
	*scan
	streams []aviStream
	riffEnd int64 // as its header claims; a recorder fills that in last
	inMovie bool
}

// walkAVI reads the chunks in a row and steps into lists, so that it needs neither their sizes nor an
// index. An OpenDML file is just more RIFF lists.
func walkAVI(s *scan) {
	w := &aviWalker{scan: s}
	off, jump := int64(0), s.resumed != nil
	for {
		s.walked = off
		next, ok := w.chunk(off)
		if !ok {
			break
		}
		off = next
		if jump && w.inMovie {
			off = max(off, s.saved(0))
			jump = false
			for i := range w.streams {
				w.streams[i].chunks = s.saved(1 + i)
			}
		}
	}
	state := []int64{off}
	for _, st := range w.streams {
		state = append(state, st.chunks)
	}
	size := s.in.finalSize()
	if off < w.riffEnd && w.riffEnd <= size && isZero(s.in.peek(off, 16)) {
		s.refuse(reasonHoles)
	}
	if off >= size || off == w.riffEnd && !s.in.holeAt(off) {
		off = size // whatever trails a complete file is key
	}
	s.pause(off, state...)
}

// chunk reads the chunk at off, and returns where the next one is.
func (w *aviWalker) chunk(off int64) (next int64, ok bool) {
	head := w.in.peek(off, 12)
	if len(head) < 8 || strings.ContainsFunc(string(head[:4]), func(r rune) bool { return r < ' ' || r > '~' }) {
		return 0, false
	}
	id, form := string(head[:4]), string(head[8:])
	body, size := off+8, int64(binary.LittleEndian.Uint32(head[4:]))
	switch {
	case id == "RIFF":
		if off > 0 && form != "AVIX" {
			return 0, false
		}
		w.riffEnd = body + size + size%2
		return off + 12, true
	case id == "LIST" && (form == "movi" || form == "rec " || form == "hdrl" || form == "strl"):
		w.inMovie = w.inMovie || form == "movi"
		return off + 12, true
	case !w.in.holds(body, size):
		return 0, false
	case !w.inMovie:
		w.describe(id, body, int(min(size, maxTrackList)))
	case id[2:] == "dc" || id[2:] == "db":
		if n := int(id[0]-'0')*10 + int(id[1]-'0'); n < len(w.streams) && id[1]-'0' < 10 && w.streams[n].video != nil {
			st := &w.streams[n]
			when := timing{time: ticks(st.chunks*st.scale, st.rate), known: st.rate > 0, ordered: true}
			when.stamps.Packet = off
			st.video.add(sample{in: w.in, off: body, size: int(min(size, math.MaxInt32))}, when)
			st.chunks++
		}
	}
	return body + size + size%2, true
}

func (w *aviWalker) describe(id string, body int64, size int) {
	const maxStreams = 100 // a chunk's id has two digits
	switch last := len(w.streams) - 1; {
	case id == "strh" && len(w.streams) < maxStreams:
		var st aviStream
		if b := w.in.peek(body, min(size, 28)); len(b) == 28 {
			st.isVideo = string(b[:4]) == "vids"
			st.scale = int64(binary.LittleEndian.Uint32(b[20:]))
			st.rate = int64(binary.LittleEndian.Uint32(b[24:]))
		}
		w.streams = append(w.streams, st)
	case id == "strf" && last >= 0 && w.streams[last].isVideo:
		st, config := &w.streams[last], parseBitmapInfo(w.in.load(body, size))
		st.video = w.track(int64(last), config)
		if st.video != nil {
			st.video.described.Stream = last
		}
	}
}

// parseBitmapInfo reads a BITMAPINFOHEADER and the codec's headers after it.
func parseBitmapInfo(b []byte) bitstream.Config {
	const size = 40
	if len(b) < size {
		return bitstream.Config{}
	}
	var codec bitstream.Codec
	switch strings.ToUpper(string(b[16:20])) {
	case "H264", "X264", "AVC1", "DAVC", "VSSH":
		codec = bitstream.H264
	case "HEVC", "H265", "X265", "HEV1", "HVC1":
		codec = bitstream.HEVC
	case "FMP4", "XVID", "DIVX", "DX50", "MP4V", "MP4S", "M4S2", "3IV2":
		codec = bitstream.MPEG4
	case "MPG2", "MPEG", "\x02\x00\x00\x10":
		codec = bitstream.MPEG2
	case "VP80":
		codec = bitstream.VP8
	case "VP90":
		codec = bitstream.VP9
	case "AV01":
		codec = bitstream.AV1
	}
	extra := b[size:]
	if isRecord := len(extra) > 0 && extra[0] == 1; !isRecord && (codec == bitstream.H264 || codec == bitstream.HEVC) {
		return bitstream.Config{Codec: codec, Sets: splitHeaders(extra)}
	}
	return parseSetup(codec, extra)
}
