package classify

import (
	"bytes"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// stream cuts an elementary stream into frames, for containers that do not say where those end.
type stream struct {
	track *track
	codec bitstream.Codec
	// from is the file offset of the first byte that an earlier scan has not made into a frame.
	from int64
	// strict keeps frames key that hold bytes no encoder writes, where no container says where they end.
	strict bool

	data     []byte         // since the start of the frame in progress
	runs     []framemap.Run // where data lies in the file
	marks    []mark
	searched int
	// synced means that data begins at a start code; inPicture, that a picture has begun since.
	synced, inPicture bool
}

// mark is the start of a PES packet. Its time is that of the first frame that starts in it.
type mark struct {
	at     int   // in data; -1 if it lies before
	packet int64 // in the file
	when   timing
}

// lookahead is a start code and the bytes that tell whether a frame starts there.
const lookahead = 6

func (a *stream) mark(packet int64, when timing) {
	a.marks = append(a.marks, mark{len(a.data), packet, when})
}

func (a *stream) write(b []byte, off int64) {
	if old := a.from - off; old > 0 {
		b = b[min(old, int64(len(b))):]
		off = a.from
	}
	if len(b) == 0 {
		return
	}
	a.data, a.runs = append(a.data, b...), framemap.Extend(a.runs, off, len(b))
	if len(a.data)-a.searched >= readBlock {
		a.cut()
	}
}

// abandon leaves the frame in progress as key.
func (a *stream) abandon() {
	a.cut()
	a.flush()
}

func (a *stream) flush() {
	if a.inPicture {
		a.emit(0, len(a.data), true)
	}
	a.data = a.data[:0]
	a.runs = a.runs[:0]
	a.marks = a.marks[:0]
	a.searched, a.synced, a.inPicture = 0, false, false
}

// cut hands on every frame whose end has been seen.
func (a *stream) cut() {
	begin := 0
	for {
		at := bitstream.StartCode(a.data, a.searched)
		if at < 0 || at+lookahead > len(a.data) {
			a.searched = max(a.searched, len(a.data)-lookahead+1)
			break
		}
		starts, picture := a.boundary(a.data[at+3 : at+lookahead])
		edge := at
		if at > begin && a.data[at-1] == 0 && a.zeroLeads() {
			edge--
		}
		if a.inPicture && starts {
			a.emit(begin, edge, false)
		}
		if !a.synced || a.inPicture && starts {
			begin, a.synced, a.inPicture = edge, true, false
		}
		a.searched = at + 3
		a.inPicture = a.inPicture || picture
	}
	if !a.synced {
		begin = a.searched
	}
	a.discard(begin)
	// The tracks share one budget, so that many of them cannot multiply the memory.
	share := framemap.MaxFrame / len(a.track.scan.tracks)
	if len(a.data) > share || len(a.runs)+len(a.marks) > share/256 {
		a.flush()
	}
}

// zeroLeads reports whether a zero before a frame's start code counts as part of that frame. It is one in H.264 and
// HEVC, but that matters only where samples are listed.
func (a *stream) zeroLeads() bool {
	return a.track.scan.visit != nil && (a.codec == bitstream.H264 || a.codec == bitstream.HEVC)
}

func (a *stream) discard(n int) {
	if n == 0 {
		return
	}
	a.runs = framemap.Slice(make([]framemap.Run, 0, 8), a.runs, n, len(a.data)-n)
	a.data = a.data[:copy(a.data, a.data[n:])]
	a.searched -= n
	a.markAt(n)
	for i := range a.marks {
		a.marks[i].at = max(a.marks[i].at-n, -1)
	}
}

// markAt drops the marks before the one that holds position at, and returns that one, or nil.
func (a *stream) markAt(at int) *mark {
	for len(a.marks) > 1 && a.marks[1].at <= at {
		a.marks = a.marks[1:]
	}
	if len(a.marks) == 0 || a.marks[0].at > at {
		return nil
	}
	return &a.marks[0]
}

func (a *stream) emit(begin, end int, partial bool) {
	var when timing
	code := begin
	if a.zeroLeads() && a.data[begin+2] == 0 {
		code++
	}
	if m := a.markAt(code); m != nil {
		when, m.when = m.when, timing{}
		when.stamps.Packet, when.stamps.Shared = m.packet, m.at < begin
	}
	s := sample{size: end - begin, data: a.data[begin:end], runs: a.runs, skip: begin}
	for p := range framemap.Pieces(a.runs, begin, 1) {
		s.off = p.Off
	}
	s.partial = partial || a.strict && !escaped(s.data)
	a.track.add(s, when)
}

// escaped reports whether every pair of zero bytes is one that H.264 and HEVC allow.
func escaped(b []byte) bool {
	for {
		i := bytes.Index(b, []byte{0, 0})
		if i < 0 {
			return true
		}
		rest := bytes.TrimLeft(b[i:], "\x00")
		if zeros := len(b) - i - len(rest); len(rest) > 0 && rest[0] != 1 && (zeros > 2 || rest[0] == 2) {
			return false
		}
		b = rest
	}
}

// boundary tells from the three bytes after a start code whether the unit starts a new frame if it
// follows a picture, and whether it holds picture data.
func (a *stream) boundary(b []byte) (starts, picture bool) {
	switch a.codec {
	case bitstream.H264:
		kind := b[0] & 31
		if kind == bitstream.H264Slice || kind == 2 || kind == bitstream.H264IDR {
			return b[1]&0x80 != 0, true
		}
		return kind >= bitstream.H264SEI && kind <= bitstream.H264Delimiter, false
	case bitstream.HEVC:
		kind, base := hevcType(b)
		if kind < bitstream.HEVCVPSType {
			return base && b[2]&0x80 != 0, base
		}
		return base && (kind <= bitstream.HEVCDelimiter || kind == bitstream.HEVCPrefixSEI), false
	case bitstream.MPEG2:
		picture = b[0] == bitstream.MPEG2PictureCode
		return picture || b[0] == bitstream.MPEG2SequenceCode || b[0] == bitstream.MPEG2Group, picture
	}
	return b[0] != bitstream.MPEG4Stuffing, b[0] == bitstream.MPEG4Plane
}

// pending returns the file offset of the frame in progress, or end if there is none.
func (a *stream) pending(end int64) int64 {
	if len(a.runs) == 0 {
		return end
	}
	return a.runs[0].Off
}
