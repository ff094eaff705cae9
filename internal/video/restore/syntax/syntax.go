// Package syntax knows what it takes, codec by codec, for an encoder's new frames to stand among a stream's own: which
// headers they need, and what they must carry over from the frames that they replace. It does no I/O.
package syntax

import (
	"errors"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// ErrMisfit means that a new frame cannot be given the stream's framing.
var ErrMisfit = errors.New("a new frame does not fit its stream")

// Picture is a sample, or two that hold a field each.
type Picture struct {
	// Data is framed as in the container.
	Data []byte
	Key  bool
	// Order sorts the pictures from one key frame to the next as they are shown. It is valid if Ordered is set.
	Order   int64
	Ordered bool
	// Hidden means that a decoder shows nothing for it.
	Hidden bool

	headers *headers
}

// headers are those in force at a picture. They are never changed, so pictures share them.
type headers struct {
	sets       [][]byte // parameter sets, or the headers that come before a key frame
	inBand     [][]byte // those of them that the container does not hold
	standing   [][]byte // messages that hold from a key frame on
	shape      string
	lengthSize int
	delimited  bool // every sample must start with a short unit
	h264       *bitstream.H264SPS
	hevc       *bitstream.HEVCSPS
}

// Shape is the same for key frames whose pictures are sure to have the same size and format.
func (p Picture) Shape() string { return p.headers.shape }

// Codec reads and writes the frames of one track. Only Read keeps state, so the other methods may run beside it.
type Codec interface {
	// Read takes the samples in decoding order. Those that hold no picture may still hold headers.
	Read(s framemap.Sample) Picture
	// Feed returns the picture for a decoder that has been told nothing by the container.
	Feed(p Picture) []byte
	// Enter returns a key frame that can follow new frames. Its leading frames, if it had any, are gone.
	Enter(key Picture, hadLeading bool) (data []byte, ok bool)
	// Copy returns a picture that is not replaced, in a stream where others are.
	Copy(p Picture) []byte
	// Fit turns an encoder's packet into the sample that replaces a picture.
	Fit(fresh []byte, at Place) ([]byte, error)
}

// Place is where a new frame goes.
type Place struct {
	// Old is the picture that it replaces, and Key the key frame before that.
	Old, Key Picture
	// Leads is the next key frame, if Old is the first to be shown of its leading frames.
	Leads *Picture
	// First means that it starts a run of new frames, and so is a key frame to its encoder.
	First bool
	// Reorders means that the stream has frames that are shown out of order.
	Reorders bool
}

// New returns nil for an unknown codec.
func New(c bitstream.Codec) Codec {
	switch c {
	case bitstream.H264:
		return &h264{}
	case bitstream.HEVC:
		return &hevc{}
	case bitstream.MPEG2:
		return &mpeg2{}
	case bitstream.MPEG4:
		return &mpeg4{}
	case bitstream.VP8, bitstream.VP9:
		return &vpx{nine: c == bitstream.VP9}
	case bitstream.AV1:
		return &av1{}
	}
	return nil
}
