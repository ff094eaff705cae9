// Package classify finds the bytes of a video that belong to non-key frames. It goes by content alone,
// and whatever it cannot prove to be such a frame it leaves as key. docs/video.md has the rules.
package classify

import (
	"io"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// Span is a range of a file's bytes.
type Span struct{ Off, Len int64 }

// End is the offset after the span's last byte.
func (s Span) End() int64 { return s.Off + s.Len }

// Map says where a file's non-key frames lie. It is safe for concurrent use.
type Map struct {
	// Container is "mp4", "matroska", "mpegts", "mpegps", "avi", "flv", "h264" or "hevc". With a Reason it may also
	// name one that is never split, such as "asf". It is "" if unknown.
	Container string
	// Reason says why the file should stay cold, in a plain phrase; "" if it should be split.
	// A map with a reason has no delta bytes.
	Reason string
	// Start and End bound the bytes that the map speaks for. Start is 0 unless the scan resumed from a
	// bookmark. Bytes from End on are the unproven tail of a growing or cut-off recording.
	Start, End int64
	// Frames counts the frames of all video tracks in [0, End).
	Frames int64
	// DeltaBytes counts the delta bytes in [Start, End).
	DeltaBytes int64
	// Bookmark resumes at End once the file has only been appended to. It is nil where that cannot be done.
	Bookmark Bookmark

	configs []bitstream.Config
	tracks  [][]storedGroup
}

// storedGroup is a group in its encoded form, a tenth the size of its structs.
type storedGroup struct {
	off, end int64
	data     []byte
}

func (g storedGroup) memory() int { return cap(g.data) + 64 }

// SniffLen is how many of a file's first bytes Sniff needs.
const SniffLen = 1024

// format is a container that can be walked.
type format struct {
	name  string
	sniff func(head []byte) bool
	walk  func(s *scan)
}

var formats = append([]format{
	{"mp4", sniffMP4, walkMP4},
	{"matroska", sniffMatroska, walkMatroska},
	{"avi", sniffAVI, walkAVI},
	{"h264", sniffH264, walkRaw(bitstream.H264)},
	{"hevc", sniffHEVC, walkRaw(bitstream.HEVC)},
	{"mpegps", sniffPS, walkPS},
	{"flv", sniffFLV, walkFLV},
	{"mpegts", sniffTS, walkTS},
}, foreign...)

func detect(head []byte) *format {
	head = head[:min(len(head), SniffLen)]
	for i := range formats {
		if formats[i].sniff(head) {
			return &formats[i]
		}
	}
	return nil
}

// Sniff reports whether a file could be a video. head is its first SniffLen bytes or more, or all of a
// shorter file. If Sniff says no, Scan finds nothing.
func Sniff(head []byte) bool { return detect(head) != nil }

// Scan maps the first size bytes of r, from the start or from a bookmark; one that does not fit the
// file is ignored. It fails only if r does: a file that cannot be mapped gets a Map with a Reason.
func Scan(r io.ReaderAt, size int64, from Bookmark) (*Map, error) {
	in := &reader{src: r, size: max(size, 0)}
	f := detect(in.load(0, int(min(in.size, SniffLen))))
	if in.err != nil {
		return nil, in.err
	}
	if f == nil || size > framemap.MaxOffset {
		return &Map{Reason: reasonNotVideo, End: in.size}, nil
	}
	s := resume(in, f.name, from)
	f.walk(s)
	m := s.finish()
	if in.err != nil {
		return nil, in.err
	}
	return m, nil
}
