package classify

import (
	"bytes"
	"iter"
	"math"
	"math/bits"
	"strings"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

// Matroska element ids.
const (
	idHeader               = 0x1a45dfa3
	idSegment              = 0x18538067
	idSeekHead             = 0x114d9b74
	idSeek                 = 0x4dbb
	idSeekID               = 0x53ab
	idSeekPosition         = 0x53ac
	idInfo                 = 0x1549a966
	idTracks               = 0x1654ae6b
	idCluster              = 0x1f43b675
	idCues                 = 0x1c53bb6b
	idAttachments          = 0x1941a469
	idChapters             = 0x1043a770
	idTags                 = 0x1254c367
	idVoid                 = 0xec
	idCRC                  = 0xbf
	idTimeScale            = 0x2ad7b1
	idTrackEntry           = 0xae
	idTrackNumber          = 0xd7
	idTrackType            = 0x83
	idCodec                = 0x86
	idCodecPrivate         = 0x63a2
	idDefaultDuration      = 0x23e383
	idEncodings            = 0x6d80
	idEncoding             = 0x6240
	idEncodingScope        = 0x5032
	idCompression          = 0x5034
	idCompressionAlgorithm = 0x4254
	idCompressionSettings  = 0x4255
	idEncryption           = 0x5035
	idTimestamp            = 0xe7
	idPosition             = 0xa7
	idPrevSize             = 0xab
	idSilentTracks         = 0x5854
	idSimpleBlock          = 0xa3
	idBlockGroup           = 0xa0
	idBlock                = 0xa1
	idReference            = 0xfb
)

const (
	unknownEnd = math.MaxInt64
	// maxTrackList bounds the elements and chunks that describe tracks, which are read whole.
	maxTrackList = 4 << 20
)

func sniffMatroska(head []byte) bool { return bytes.HasPrefix(head, []byte("\x1a\x45\xdf\xa3")) }

// vint reads a variable-length integer without its marker, and returns its width too.
func (c *cursor) vint() (v int64, width int) {
	first := byte(c.uint(1))
	width = bits.LeadingZeros8(first) + 1
	if first == 0 {
		c.short = true
		return 0, 1
	}
	return int64(first&(0xff>>width))<<(8*(width-1)) | c.uint(width-1), width
}

// element is an element's id, and where its body starts and ends.
type element struct{ id, body, end int64 }

// parseElement reads the header at the start of b, which lies at off.
func parseElement(b []byte, off int64) (e element, ok bool) {
	c := cursor{rest: b}
	id, idWidth := c.vint()
	size, width := c.vint()
	e = element{id: id | 1<<(7*idWidth), body: off + int64(idWidth+width), end: unknownEnd}
	if size != 1<<(7*width)-1 {
		e.end = e.body + size
	}
	return e, !c.short
}

// elements yields the ids and bodies of the elements in b, up to the first that does not fit.
func elements(b []byte) iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		for rest := b; ; {
			e, ok := parseElement(rest, 0)
			if !ok || e.end > int64(len(rest)) || !yield(e.id, rest[e.body:e.end]) {
				return
			}
			rest = rest[e.end:]
		}
	}
}

// field returns the body of the first element in b with that id, or nil.
func field(b []byte, want int64) []byte {
	for id, body := range elements(b) {
		if id == want {
			return body
		}
	}
	return nil
}

type matroskaWalker struct {
	*scan
	video                  map[int64]matroskaTrack // by track number; nil before the track list
	scale                  int64                   // nanoseconds in a tick
	segment                int64                   // where its body starts
	segmentEnd, clusterEnd int64
	tracksAt               int64 // by the seek head; 0 if it does not say
	clusterTime            int64
	frames                 []int64
}

type matroskaTrack struct {
	*track
	step micros
}

func (w *matroskaWalker) element(off int64) (element, bool) {
	return parseElement(w.in.peek(off, 12), off)
}

// walkMatroska reads the elements in a row and steps into the segment and its clusters, so that it
// does not need their sizes, which a recorder leaves open.
func walkMatroska(s *scan) {
	w := &matroskaWalker{scan: s, scale: 1e6}
	off, jump := int64(0), s.resumed != nil
	for w.segmentEnd == 0 || off < w.segmentEnd {
		s.walked = off
		e, ok := w.element(off)
		if ok && e.id == idCluster && w.clusterEnd == 0 && w.video == nil {
			w.seekTracks()
		}
		if ok && e.id == idCluster && jump {
			jump = false
			if s.saved(0) > off {
				off = s.saved(0)
				w.clusterEnd = s.saved(1)
				w.clusterTime = s.saved(2)
				continue
			}
		}
		if !ok || !w.visit(off, e) {
			if w.segmentEnd != 0 && w.segmentEnd <= s.in.finalSize() && isZero(s.in.peek(off, 16)) {
				s.refuse(reasonHoles)
			}
			s.pause(off, off, w.clusterEnd, w.clusterTime)
			return
		}
		off = e.end
		if e.id == idSegment || e.id == idCluster {
			off = e.body
		}
	}
	s.walked = off
}

// visit reads one element, and reports whether it is whole and in its place.
func (w *matroskaWalker) visit(off int64, e element) bool {
	switch {
	case e.id == idSegment && w.segmentEnd == 0:
		w.segment, w.segmentEnd = e.body, e.end
		if e.end == e.body { // a size that is to be filled in later
			w.segmentEnd = unknownEnd
		}
		return true
	case e.id == idCluster:
		w.clusterEnd = e.end
		return w.segmentEnd != 0
	case !w.in.holds(e.end, 0):
		return false
	}
	switch e.id {
	case idHeader:
		return off == 0
	case idInfo:
		if scale := bigEndian(field(w.in.peek(e.body, int(min(e.end-e.body, readBlock))), idTimeScale)); scale > 0 {
			w.scale = scale
		}
	case idTracks:
		if e.end-e.body > maxTrackList {
			w.refuse(reasonTooLarge)
			return false
		}
		if w.video == nil {
			w.readTracks(w.in.load(e.body, int(e.end-e.body)))
		}
	case idSeekHead:
		for id, seek := range elements(w.in.peek(e.body, int(min(e.end-e.body, readBlock)))) {
			if id == idSeek && bigEndian(field(seek, idSeekID)) == idTracks {
				w.tracksAt = w.segment + bigEndian(field(seek, idSeekPosition))
			}
		}
	case idTimestamp:
		w.clusterTime = bigEndian(w.in.peek(e.body, int(min(e.end-e.body, 8))))
	case idSimpleBlock:
		return e.end <= w.clusterEnd && w.block(e, off, false)
	case idBlockGroup:
		return e.end <= w.clusterEnd && w.group(e, off)
	case idCues, idAttachments, idChapters, idTags, idVoid, idCRC, idPosition, idPrevSize, idSilentTracks:
	default:
		return false
	}
	return true
}

// seekTracks reads a track list that an editor has moved behind the clusters.
func (w *matroskaWalker) seekTracks() {
	if w.tracksAt <= 0 {
		return
	}
	if e, ok := w.element(w.tracksAt); ok && e.id == idTracks {
		w.visit(w.tracksAt, e)
	}
}

func (w *matroskaWalker) readTracks(list []byte) {
	w.video = map[int64]matroskaTrack{}
	stream := -1
	for id, entry := range elements(list) {
		const video = 1
		if id == idTrackEntry {
			stream++
		}
		if id != idTrackEntry || bigEndian(field(entry, idTrackType)) != video {
			continue
		}
		config := matroskaCodec(strings.TrimRight(string(field(entry, idCodec)), "\x00"), field(entry, idCodecPrivate))
		stripped, excuse := readEncodings(field(entry, idEncodings))
		if excuse != "" {
			config, w.excuse = bitstream.Config{}, excuse
		}
		number := bigEndian(field(entry, idTrackNumber))
		if t := w.track(number, config); t != nil {
			t.described.Stream, t.described.Stripped = stream, stripped
			w.video[number] = matroskaTrack{t, micros(bigEndian(field(entry, idDefaultDuration)) / 1000)}
		}
	}
}

func matroskaCodec(name string, private []byte) bitstream.Config {
	if name == "V_MS/VFW/FOURCC" {
		return parseBitmapInfo(private)
	}
	return parseSetup(map[string]bitstream.Codec{
		"V_MPEG4/ISO/AVC": bitstream.H264, "V_MPEGH/ISO/HEVC": bitstream.HEVC,
		"V_AV1": bitstream.AV1, "V_VP8": bitstream.VP8, "V_VP9": bitstream.VP9, "V_MPEG2": bitstream.MPEG2,
		"V_MPEG4/ISO/SP": bitstream.MPEG4, "V_MPEG4/ISO/ASP": bitstream.MPEG4, "V_MPEG4/ISO/AP": bitstream.MPEG4,
	}[name], private)
}
