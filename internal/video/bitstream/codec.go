// Package bitstream parses the headers of coded video, and writes the pictures that say "nothing
// changed". The two belong together: a frame may be split off only if its stand-in is sure to fit. It does no I/O.
package bitstream

// Codec names a video coding format. The values are disk format.
type Codec uint8

// The codecs whose frames can be told apart.
const (
	Unknown Codec = iota
	H264
	HEVC
	AV1
	VP8
	VP9
	MPEG2
	MPEG4
)

// Valid reports whether c is a codec other than Unknown.
func (c Codec) Valid() bool { return c >= H264 && c <= MPEG4 }

// Config is what must be known of a stream to read or write one of its frames.
type Config struct {
	Codec Codec
	// LengthSize is the width of the length before each NAL unit; 0 where start codes divide them.
	LengthSize int
	// Sets are parameter sets or sequence headers, as they stand in the stream.
	Sets [][]byte
}
