package restore

import (
	"bytes"
	"compress/flate"
	"io"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/wire"
)

// At a few dozen bytes a frame, start codes and slice headers would take up to half of a sketch. So its H.264 is
// stored as three parts, in wire's codec:
//
//	heads, deflated | tails' lengths, deflated | tails
//
// Each NAL unit is cut into a head and a tail. A head is stored as its length in a byte, and each of its bytes
// less the same byte of the head sketchRhythm units before, if there is one: headers repeat in that rhythm.

// sketchRhythm is the distance between a sketch's P frames.
const sketchRhythm = 8

var startCode = []byte{0, 0, 1}

// rhythm holds the last heads.
type rhythm [sketchRhythm][]byte

// pack takes an Annex B stream. Any cut of a unit would do; that after the slice header packs best.
func pack(video []byte) []byte {
	var heads, lengths, tails []byte
	var sps *bitstream.H264SPS
	var pps *bitstream.H264PPS
	var last rhythm
	for i, unit := range bytes.Split(video, startCode)[1:] {
		unit, cut := bytes.TrimRight(unit, "\x00"), 0
		switch {
		case len(unit) == 0:
		case unit[0]&31 == bitstream.H264SPSType:
			sps = bitstream.ParseH264SPS(unit)
		case unit[0]&31 == bitstream.H264PPSType:
			pps = bitstream.ParseH264PPS(unit)
		default:
			h, _ := bitstream.ParseH264Header(unit, func(int) (*bitstream.H264SPS, *bitstream.H264PPS) { return sps, pps })
			cut = min(h.Size, 255)
		}
		heads = append(append(heads, byte(cut)), unit[:cut]...)
		before := &last[i%sketchRhythm]
		for j := range min(cut, len(*before)) {
			heads[len(heads)-cut+j] -= (*before)[j]
		}
		*before = unit[:cut]
		lengths = wire.Uint(lengths, len(unit)-cut)
		tails = append(tails, unit[cut:]...)
	}
	return wire.Bytes(wire.Bytes(wire.Bytes(nil, deflate(heads)), deflate(lengths)), tails)
}

// unpack returns the Annex B stream, or false if packed is not from pack.
func unpack(packed []byte) (video []byte, ok bool) {
	const mostIndex = 4 * 256 * maxSegmentFrames
	r := wire.NewReader(packed)
	heads, errHeads := inflate(r.Bytes(), mostIndex)
	list, errLengths := inflate(r.Bytes(), mostIndex)
	lengths, tails := wire.NewReader(list), r.Bytes()
	var last rhythm
	for i := 0; len(heads) > 0; i++ {
		cut, rest := int(heads[0]), wire.Read[int](lengths)
		if cut >= len(heads) || rest < 0 || rest > len(tails) {
			return nil, false
		}
		head, before := heads[1:][:cut], &last[i%sketchRhythm]
		for j := range min(cut, len(*before)) {
			head[j] += (*before)[j]
		}
		video = append(append(append(video, startCode...), head...), tails[:rest]...)
		*before = head
		heads = heads[1+cut:]
		tails = tails[rest:]
	}
	return video, errHeads == nil && errLengths == nil && r.End() == nil && lengths.End() == nil && len(tails) == 0
}

func deflate(b []byte) []byte {
	var packed bytes.Buffer
	// None of these can fail: the level is valid and the writer is memory.
	z, _ := flate.NewWriter(&packed, flate.BestCompression)
	_, _ = z.Write(b)
	_ = z.Close()
	return packed.Bytes()
}

// inflate returns at most limit bytes.
func inflate(b []byte, limit int64) ([]byte, error) {
	return io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(b)), limit))
}
