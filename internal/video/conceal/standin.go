package conceal

import (
	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// standIn returns the bytes that replace a unit whose key bytes are head. Without a usable head, it
// gives padding that a decoder steps over.
func standIn(c bitstream.Config, u framemap.Unit, head []byte) []byte {
	out := make([]byte, u.Len)
	switch c.Codec {
	case bitstream.H264:
		fillNALs(out, c.LengthSize, skipH264(c, u, head), []byte{bitstream.H264Filler})
	case bitstream.HEVC:
		filler := []byte{bitstream.HEVCFiller << 1, 1}
		if len(head) >= c.LengthSize+2 {
			filler[1] = head[c.LengthSize+1] // the picture's temporal layer
		}
		fillNALs(out, c.LengthSize, skipHEVC(c, head), filler)
	case bitstream.AV1:
		repeatAV1(out, c)
	case bitstream.VP9:
		h, _ := bitstream.ParseVP9Header(head)
		copy(out, bitstream.VP9Repeat(h.Profile))
	case bitstream.VP8:
		if columns, rows, ok := bitstream.VP8Size(set(c, 0)); ok {
			copy(out, bitstream.VP8Skip(columns, rows))
		}
	case bitstream.MPEG2:
		sequence, sequenceOK := bitstream.ParseMPEG2Sequence(set(c, 0), set(c, 1))
		if picture, ok := bitstream.ParseMPEG2Picture(head); ok && sequenceOK {
			copy(out[copy(out, head):], picture.Skip(sequence))
		} else {
			writeFiller(out, []byte{bitstream.MPEG2UserData})
		}
	case bitstream.MPEG4:
		timeBits, layerOK := bitstream.ParseMPEG4Layer(set(c, 0))
		if picture, ok := bitstream.ParseMPEG4Picture(head, timeBits); ok && layerOK {
			copy(out, picture.Skip(head))
		} else {
			writeFiller(out, []byte{bitstream.MPEG4Stuffing})
		}
	}
	return out
}

func set(c bitstream.Config, i int) []byte {
	if i < len(c.Sets) {
		return c.Sets[i]
	}
	return nil
}

// repeatAV1 shows a reference frame again where the sequence allows it, and pads the rest.
func repeatAV1(out []byte, c bitstream.Config) {
	if s, ok := bitstream.ParseAV1Sequence(set(c, 0)); ok && s.Repeatable && len(out) >= len(bitstream.AV1Repeat) {
		out = out[copy(out, bitstream.AV1Repeat):]
		if len(out) == 0 {
			return
		}
	}
	const hasSize = 2
	out[0] = bitstream.AV1Padding << 3
	if len(out) == 1 { // the last unit of a sample may leave out its size
		return
	}
	out[0] |= hasSize
	width := min(len(out)-1, 4) // a size may take more bytes than it needs
	size := len(out) - 1 - width
	for i := range width {
		out[1+i] = byte(size>>(7*i)) | 0x80
	}
	out[width] &^= 0x80
	if size > 0 {
		writeFiller(out[1+width:], nil)
	}
}

func skipH264(c bitstream.Config, u framemap.Unit, head []byte) []byte {
	if len(head) < c.LengthSize {
		return nil
	}
	head = head[c.LengthSize:]
	h, ok := bitstream.ParseH264Header(head, func(int) (*bitstream.H264SPS, *bitstream.H264PPS) {
		return bitstream.ParseH264SPS(set(c, 0)), bitstream.ParseH264PPS(set(c, 1))
	})
	if !ok || h.Size == 0 {
		return nil
	}
	return h.Skip(head, u.Blocks)
}

func skipHEVC(c bitstream.Config, head []byte) []byte {
	if len(head) < c.LengthSize {
		return nil
	}
	head = head[c.LengthSize:]
	sps, _ := bitstream.ParseHEVCSPS(set(c, 0))
	pps, _ := bitstream.ParseHEVCPPS(set(c, 1))
	h, ok := bitstream.ParseHEVCHeader(head, func(int) (*bitstream.HEVCSPS, *bitstream.HEVCPPS) { return sps, pps })
	if !ok || h.Size == 0 {
		return nil
	}
	body, ok := bitstream.HEVCSkipBody(sps, pps)
	if !ok {
		return nil
	}
	return h.Skip(head, body)
}

// fillNALs writes the NAL unit slice to the zeroed out, and filler data in what is left. With start
// codes, out begins after one. Room too small for a filler unit stays as zeros after the slice.
func fillNALs(out []byte, lengthSize int, slice, fillerHeader []byte) {
	gap, longest := lengthSize, min(int64(1)<<(8*lengthSize)-1, framemap.MaxFrame)
	if lengthSize == 0 {
		gap, longest = 3, framemap.MaxFrame
	}
	smallest := gap + len(fillerHeader) + 1
	if len(slice) > len(out)-lengthSize {
		slice = nil
	}
	for len(out) > lengthSize {
		room := len(out) - lengthSize
		size := len(slice)
		if slice == nil {
			size = int(min(int64(room), longest))
			if size < room {
				size = min(size, room-smallest)
			}
			writeFiller(out[lengthSize:][:size], fillerHeader)
		}
		copy(out[lengthSize:], slice)
		if room-size < smallest {
			size = room
		}
		for i := range lengthSize {
			out[i] = byte(size >> (8 * (lengthSize - 1 - i)))
		}
		out = out[lengthSize+size:]
		slice = nil
		if lengthSize == 0 && len(out) > 0 {
			out[2] = 1
			out = out[3:]
		}
	}
}

func writeFiller(nal, header []byte) {
	for i := range nal {
		nal[i] = 0xff
	}
	nal[len(nal)-1] = 0x80
	copy(nal, header)
}
