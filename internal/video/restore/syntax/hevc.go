package syntax

import (
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// Dolby Vision's unit types.
const hevcDolbyMetadata, hevcDolbyLayer = 62, 63

type hevc struct {
	nalStream
	sps map[int]*bitstream.HEVCSPS
	pps map[int]*bitstream.HEVCPPS
}

// hevcType returns -1 for a unit of an enhancement layer.
func hevcType(unit []byte) int {
	if unit[0]&1 != 0 || unit[1]>>3 != 0 {
		return -1
	}
	return int(unit[0] >> 1 & 63)
}

func isHEVCSlice(unit []byte) bool {
	return hevcType(unit) >= 0 && hevcType(unit) < bitstream.HEVCVPSType
}

func isHEVCDelimiter(unit []byte) bool { return hevcType(unit) == bitstream.HEVCDelimiter }

// hevcHeader is that of a unit in the lowest temporal layer.
func hevcHeader(kind int) []byte { return []byte{byte(kind << 1), 1} }

// hevcSetID returns -1 for a unit that is no parameter set.
func hevcSetID(unit []byte) (id int) {
	switch kind := hevcType(unit); {
	case kind == bitstream.HEVCVPSType && len(unit) > 2:
		return int(unit[2] >> 4)
	case kind == bitstream.HEVCSPSType:
		_, id = bitstream.ParseHEVCSPS(unit)
	case kind == bitstream.HEVCPPSType:
		_, id = bitstream.ParseHEVCPPS(unit)
	default:
		return -1
	}
	return id
}

func (h *hevc) learn(unit []byte) {
	switch kind, id := hevcType(unit), hevcSetID(unit); {
	case kind == bitstream.HEVCPrefixSEI:
		h.keepMessages(unit, hevcHeader(kind)...)
	case id < 0 || !h.keep(setID{kind, id}, unit):
	case kind == bitstream.HEVCSPSType:
		h.sps[id], _ = bitstream.ParseHEVCSPS(unit)
	case kind == bitstream.HEVCPPSType:
		h.pps[id], _ = bitstream.ParseHEVCPPS(unit)
	}
}

func (h *hevc) lookUp(id int) (*bitstream.HEVCSPS, *bitstream.HEVCPPS) {
	if pps := h.pps[id]; pps != nil {
		return h.sps[pps.SPS], pps
	}
	return nil, nil
}

func (h *hevc) Read(s framemap.Sample) Picture {
	if h.sps == nil {
		h.sps, h.pps = map[int]*bitstream.HEVCSPS{}, map[int]*bitstream.HEVCPPS{}
	}
	h.begin(s.Track, h.learn)
	p := Picture{Data: s.Data, Key: s.Key}
	var sps *bitstream.HEVCSPS
	for _, unit := range splitNALs(s.Data, s.Track.Setup.LengthSize) {
		if h.learn(unit); !isHEVCSlice(unit) {
			continue
		}
		var order bitstream.Order
		order, sps, p.Ordered = bitstream.ParseHEVCOrder(unit, h.lookUp)
		if p.Ordered {
			p.Order = h.place(order, hevcType(unit) >= bitstream.HEVCFirstIRAP)
		}
		break
	}
	var raw []byte
	if sps != nil {
		raw = h.sets[setID{bitstream.HEVCSPSType, sps.ID}]
	}
	p.headers = h.snapshot(s.Track, raw, headers{hevc: sps})
	return p
}

func (*hevc) Feed(p Picture) []byte { return feedNALs(p) }

func (*hevc) Copy(p Picture) []byte { return p.Data }

// Enter turns a clean random access picture into a broken link one, which is what that type is for: the slices are the
// same, and decoders forget all that came before.
func (*hevc) Enter(key Picture, _ bool) ([]byte, bool) {
	const priorPicturesDropped = 0x40
	units := splitNALs(key.Data, key.headers.lengthSize)
	first := slices.IndexFunc(units, isHEVCSlice)
	if first < 0 || hevcType(units[first]) < bitstream.HEVCFirstIRAP {
		return nil, false
	}
	var messages [][]byte
	count := len(units)
	for i, unit := range units {
		if kind := hevcType(unit); kind == bitstream.HEVCCRA && len(unit) > 2 {
			units[i] = slices.Concat(hevcHeader(bitstream.HEVCBLAAlone), []byte{unit[2] &^ priorPicturesDropped}, unit[3:])
		} else if kind == bitstream.HEVCPrefixSEI {
			messages = append(messages, carryMessages(unit, slices.Clone, hevcHeader(kind)...)...)
		}
	}
	broken := hevcType(units[first]) == bitstream.HEVCBLAAlone
	if broken {
		units = slices.Insert(units, first, missing(key.headers.standing, messages)...)
	}
	if units = resend(units, key.headers, isHEVCDelimiter); !broken && len(units) == count {
		return key.Data, true
	}
	data, err := joinNALs(units, key.headers.lengthSize)
	return data, err == nil
}

// freeHEVCIDs returns numbers that the stream's own sets do not have.
func freeHEVCIDs(sets [][]byte) bitstream.HEVCIDs {
	free := func(kind, low, high int) int {
		return freeID(sets, low, high, func(set []byte) int {
			if hevcType(set) != kind {
				return -1
			}
			return hevcSetID(set)
		})
	}
	return bitstream.HEVCIDs{
		VPS: free(bitstream.HEVCVPSType, 1, 15), SPS: free(bitstream.HEVCSPSType, 1, 15),
		PPS: free(bitstream.HEVCPPSType, bitstream.FirstAlignedPPS, bitstream.LastAlignedPPS),
	}
}

func (*hevc) Fit(fresh []byte, at Place) ([]byte, error) {
	h := at.Key.headers
	timing := func(payload []byte) []byte {
		if h.hevc == nil || !h.hevc.Structured || len(payload) == 0 {
			return nil
		}
		return []byte{payload[0] | 1} // seven bits on its fields; the rest is on buffering
	}
	var delimiter, sets, messages, picture, suffix [][]byte
	delimited := h.delimited
	for _, unit := range splitNALs(at.Old.Data, at.Old.headers.lengthSize) {
		switch kind := hevcType(unit); kind {
		case bitstream.HEVCDelimiter:
			delimited = true
		case bitstream.HEVCPrefixSEI:
			messages = append(messages, carryMessages(unit, timing, hevcHeader(kind)...)...)
		case bitstream.HEVCSuffixSEI:
			suffix = append(suffix, carryMessages(unit, timing, hevcHeader(kind)...)...)
		case hevcDolbyMetadata:
			suffix = append(suffix, slices.Concat(hevcHeader(kind), unit[2:]))
		}
	}
	if delimited {
		delimiter = [][]byte{append(hevcHeader(bitstream.HEVCDelimiter), 0x50)} // of a picture with any kind of slice
	}
	ids := freeHEVCIDs(h.sets)
	for _, unit := range splitNALs(fresh, 0) {
		switch kind := hevcType(unit); {
		case kind == bitstream.HEVCVPSType || kind == bitstream.HEVCSPSType:
			sets = append(sets, bitstream.RenameHEVC(bitstream.ResembleHEVC(unit, []byte(h.shape)), ids))
		case kind == bitstream.HEVCPPSType:
			sets = append(sets, bitstream.RenameHEVC(unit, ids))
		case isHEVCSlice(unit):
			picture = append(picture, bitstream.RenameHEVC(unit, ids))
		}
	}
	if at.First {
		messages = append(messages, missing(at.Old.headers.standing, messages)...)
	}
	return joinNALs(slices.Concat(delimiter, sets, messages, picture, suffix), at.Old.headers.lengthSize)
}

// Layered reports whether the picture has an enhancement layer, such as a second view, which Fit cannot carry over.
func (p Picture) Layered() bool {
	const h264Extension, h264DepthExtension = 20, 21
	h := p.headers
	if h.h264 == nil && h.hevc == nil {
		return false
	}
	return slices.ContainsFunc(splitNALs(p.Data, h.lengthSize), func(unit []byte) bool {
		if h.h264 != nil {
			return h264Type(unit) == h264Extension || h264Type(unit) == h264DepthExtension
		}
		return hevcType(unit) < 0 || hevcType(unit) == hevcDolbyLayer
	})
}
