package syntax

import (
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

type h264 struct {
	nalStream
	sps map[int]*bitstream.H264SPS
	pps map[int]*bitstream.H264PPS
}

func h264Type(unit []byte) int { return int(unit[0] & 31) }

func isH264Slice(unit []byte) bool {
	return h264Type(unit) >= bitstream.H264Slice && h264Type(unit) <= bitstream.H264IDR
}

func isH264Delimiter(unit []byte) bool { return h264Type(unit) == bitstream.H264Delimiter }

func (h *h264) learn(unit []byte) {
	switch kind := h264Type(unit); kind {
	case bitstream.H264SEI:
		h.keepMessages(unit, bitstream.H264SEI)
	case bitstream.H264SPSType, bitstream.H264PPSType:
		id, ok := bitstream.H264SetID(unit)
		switch {
		case !ok || !h.keep(setID{kind, id}, unit):
		case kind == bitstream.H264SPSType:
			h.sps[id] = bitstream.ParseH264SPS(unit)
		default:
			h.pps[id] = bitstream.ParseH264PPS(unit)
		}
	}
}

func (h *h264) lookUp(id int) (*bitstream.H264SPS, *bitstream.H264PPS) {
	if pps := h.pps[id]; pps != nil {
		return h.sps[pps.SPS], pps
	}
	return nil, nil
}

func (h *h264) Read(s framemap.Sample) Picture {
	if h.sps == nil {
		h.sps, h.pps = map[int]*bitstream.H264SPS{}, map[int]*bitstream.H264PPS{}
	}
	h.begin(s.Track, h.learn)
	p := Picture{Data: s.Data, Key: s.Key}
	var sps *bitstream.H264SPS
	for _, unit := range splitNALs(s.Data, s.Track.Setup.LengthSize) {
		if h.learn(unit); !isH264Slice(unit) {
			continue
		}
		var order bitstream.Order
		order, sps, p.Ordered = bitstream.ParseH264Order(unit, h.lookUp)
		if p.Ordered {
			p.Order = h.place(order, h264Type(unit) == bitstream.H264IDR)
		}
		break
	}
	var raw []byte
	if sps != nil {
		raw = h.sets[setID{bitstream.H264SPSType, sps.ID}]
	}
	p.headers = h.snapshot(s.Track, raw, headers{h264: sps})
	return p
}

func (*h264) Feed(p Picture) []byte { return feedNALs(p) }

func (*h264) Copy(p Picture) []byte { return p.Data }

// Enter takes only an IDR picture. Any other goes on with the numbering of the frames before it.
func (*h264) Enter(key Picture, hadLeading bool) ([]byte, bool) {
	units := splitNALs(key.Data, key.headers.lengthSize)
	if hadLeading || !slices.ContainsFunc(units, func(u []byte) bool { return h264Type(u) == bitstream.H264IDR }) {
		return nil, false
	}
	whole := resend(units, key.headers, isH264Delimiter)
	if len(whole) == len(units) {
		return key.Data, true
	}
	data, err := joinNALs(whole, key.headers.lengthSize)
	return data, err == nil
}

// H264Needs is what an encoder must be told for its frames to fit after a key frame.
type H264Needs struct {
	SetID      int // for its parameter sets; the stream does not use it
	Profile    int
	Interlaced bool
}

// H264Needs returns them. p must be H.264.
func (p Picture) H264Needs() H264Needs {
	needs := H264Needs{SetID: freeID(p.headers.sets, 1, 31, func(set []byte) int {
		id, _ := bitstream.H264SetID(set)
		return id
	})}
	if sps := p.headers.h264; sps != nil {
		needs.Profile, needs.Interlaced = int(p.headers.shape[1]), sps.Interlaced()
	}
	return needs
}

func (*h264) Fit(fresh []byte, at Place) ([]byte, error) {
	h, timed := at.Key.headers, false
	timing := func(payload []byte) []byte {
		if timed || h.h264 == nil || !h.h264.Structured {
			return nil
		}
		timed = true // the second field's is not needed
		return h.h264.FrameTiming(payload)
	}
	var delimiter, sets, messages, picture [][]byte
	delimited := h.delimited
	for _, unit := range splitNALs(at.Old.Data, at.Old.headers.lengthSize) {
		delimited = delimited || isH264Delimiter(unit)
		if h264Type(unit) == bitstream.H264SEI {
			messages = append(messages, carryMessages(unit, timing, bitstream.H264SEI)...)
		}
	}
	if delimited {
		delimiter = [][]byte{{bitstream.H264Delimiter, 0xf0}} // of a picture with any kind of slice
	}
	var sps *bitstream.H264SPS
	for _, unit := range splitNALs(fresh, 0) {
		switch h264Type(unit) {
		case bitstream.H264SPSType:
			sps = bitstream.ParseH264SPS(unit)
			sets = append(sets, bitstream.ResembleH264(unit, []byte(h.shape)))
		case bitstream.H264PPSType:
			sets = append(sets, unit)
		case bitstream.H264IDR:
			if sps == nil {
				return nil, ErrMisfit
			}
			picture = append(picture, bitstream.RenumberIDR(unit, sps))
		case bitstream.H264Slice:
			picture = append(picture, unit)
		}
	}
	if at.First {
		messages = append(messages, missing(at.Old.headers.standing, messages)...)
	}
	return joinNALs(slices.Concat(delimiter, sets, messages, picture), at.Old.headers.lengthSize)
}
