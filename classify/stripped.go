package classify

import (
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// Matroska's header stripping leaves the bytes with which all of a track's samples start out of the file.

// maxStripped is the most such bytes that are put back.
const maxStripped = 64

// readEncodings returns the bytes that a track's ContentEncodings strip, or else why its samples cannot be read.
func readEncodings(encodings []byte) (stripped []byte, excuse string) {
	const headerStripping, framesOnly = 3, 1
	count := 0
	for id, encoding := range elements(encodings) {
		if id != idEncoding {
			continue
		}
		if field(encoding, idEncryption) != nil {
			return nil, reasonEncrypted
		}
		count++
		compression, scope := field(encoding, idCompression), field(encoding, idEncodingScope)
		stripped = field(compression, idCompressionSettings)
		if count > 1 || bigEndian(field(compression, idCompressionAlgorithm)) != headerStripping ||
			scope != nil && bigEndian(scope) != framesOnly || len(stripped) > maxStripped {
			excuse = reasonPacked
		}
	}
	return stripped, excuse
}

// unstrip returns the sample with those bytes before it.
func (s sample) unstrip(stripped []byte) sample {
	if len(stripped) == 0 || s.size == 0 || s.size > framemap.MaxFrame {
		return s
	}
	data := slices.Concat(stripped, s.peek(0, s.size))
	if len(data) == len(stripped) { // the read has failed
		return sample{}
	}
	return sample{
		off: s.off, size: len(data), data: data, stripped: len(stripped),
		runs: []framemap.Run{{Off: s.off, Len: s.size, Count: 1}}, skip: -len(stripped),
	}
}

// fitStripped leaves the picture only units that lie in the file.
//
// A NAL unit whose length is partly stripped cannot be given another. It is mapped without its length, as if it
// followed a start code, so its stand-in is padded within it. That cannot be done for a unit of several slices.
func (t *track) fitStripped(s sample) {
	units := t.pic.units
	if len(units) == 0 || units[0].Off >= s.stripped {
		return
	}
	u := &units[0]
	config := t.scan.m.configs[u.Config]
	width := config.LengthSize
	if width >= s.stripped && bigEndian(s.peek(u.Off, width)) == int64(u.Len-width) {
		u.Config = t.scan.config(bitstream.Config{Codec: config.Codec, Sets: config.Sets})
		u.Off += width
		u.Len -= width
		u.Keep -= width
	}
	t.pic.units = slices.DeleteFunc(units, func(u framemap.Unit) bool { return u.Off < s.stripped || u.Config < 0 })
}
