package classify

import (
	"bytes"
	"maps"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

// maxHeader is the longest slice header that is read.
const maxHeader = 1024

// paramSet is a parameter set as it stands in the stream, and parsed. parsed is nil if it is unusable.
type paramSet[T any] struct {
	raw    []byte
	parsed *T
}

func appendSets[T any](dst [][]byte, sets map[int]paramSet[T]) [][]byte {
	for _, id := range slices.Sorted(maps.Keys(sets)) {
		dst = append(dst, sets[id].raw)
	}
	return dst
}

type h264Parser struct {
	scan       *scan
	lengthSize int
	sps        map[int]paramSet[bitstream.H264SPS]
	pps        map[int]paramSet[bitstream.H264PPS]
	configs    map[int]int // by PPS id, until a set changes
	slices     []h264Slice
}

type h264Slice struct {
	bitstream.H264Header
	nal    nal
	config int
}

func newH264(s *scan, lengthSize int) parser {
	return &h264Parser{
		scan: s, lengthSize: lengthSize, configs: map[int]int{},
		sps: map[int]paramSet[bitstream.H264SPS]{}, pps: map[int]paramSet[bitstream.H264PPS]{},
	}
}

func (h *h264Parser) state() bitstream.Config {
	return bitstream.Config{Codec: bitstream.H264, LengthSize: h.lengthSize, Sets: appendSets(appendSets(nil, h.sps), h.pps)}
}

func (h *h264Parser) learn(set []byte) {
	id, ok := bitstream.H264SetID(set)
	if !ok {
		return
	}
	switch kind := set[0] & 31; {
	case kind == bitstream.H264SPSType && !bytes.Equal(set, h.sps[id].raw):
		h.sps[id] = paramSet[bitstream.H264SPS]{bytes.Clone(set), bitstream.ParseH264SPS(set)}
		clear(h.configs)
	case kind == bitstream.H264PPSType && !bytes.Equal(set, h.pps[id].raw):
		h.pps[id] = paramSet[bitstream.H264PPS]{bytes.Clone(set), bitstream.ParseH264PPS(set)}
		delete(h.configs, id)
	}
}

func (h *h264Parser) parse(s sample, p *picture) bool {
	framed, understood, recovery := true, true, false
	h.slices = h.slices[:0]
	for n := range nals(s, h.lengthSize, &framed) {
		head := n.head(s, maxHeader)
		if len(head) == 0 || head[0]&0x80 != 0 {
			return false
		}
		switch kind := head[0] & 31; kind {
		case bitstream.H264SPSType, bitstream.H264PPSType:
			h.learn(n.head(s, maxSet))
		case bitstream.H264SEI:
			if frames, found := bitstream.H264Recovery(head); found {
				recovery = true
				p.refresh = frames > 0
			}
		case bitstream.H264IDR:
			p.entry = closedEntry
			fallthrough
		case bitstream.H264Slice:
			p.present = true
			understood = understood && len(h.slices) < maxUnits && h.addSlice(n, head, p)
		case 2, 3, 4: // data partitions
			p.present, understood = true, false
		}
	}
	p.intra = p.entry == closedEntry
	if understood && p.present {
		h.describe(p)
	}
	if recovery {
		p.units = p.units[:0]
		if p.intra && p.entry == noEntry {
			p.entry = openEntry
		}
	}
	return framed
}

func (h *h264Parser) addSlice(n nal, head []byte, p *picture) bool {
	var pps paramSet[bitstream.H264PPS]
	var sps paramSet[bitstream.H264SPS]
	header, ok := bitstream.ParseH264Header(head, func(id int) (*bitstream.H264SPS, *bitstream.H264PPS) {
		pps = h.pps[id]
		if pps.parsed != nil {
			sps = h.sps[pps.parsed.SPS]
		}
		return sps.parsed, pps.parsed
	})
	if !ok {
		return false
	}
	config, known := h.configs[pps.parsed.ID]
	if !known {
		config = h.scan.config(bitstream.Config{Codec: bitstream.H264, LengthSize: h.lengthSize, Sets: [][]byte{sps.raw, pps.raw}})
		h.configs[pps.parsed.ID] = config
	}
	p.interval = micros(sps.parsed.Interval.Microseconds())
	h.slices = append(h.slices, h264Slice{header, n, config})
	return config >= 0
}

// describe judges a sample by its slices. Each runs up to the next, or to the end of its picture.
func (h *h264Parser) describe(p *picture) {
	pictures, intra, ordered := 0, true, h.slices[0].First == 0
	for i, s := range h.slices {
		if s.First == 0 {
			pictures++
		}
		intra = intra && (pictures > 1 || s.Type == bitstream.SliceI)
		p.reference = p.reference || s.Reference
		blocks := s.Picture - s.First
		if i+1 < len(h.slices) && h.slices[i+1].First != 0 {
			blocks = min(blocks, h.slices[i+1].First-s.First)
		}
		ordered = ordered && blocks > 0
		// An intra slice may have promised that all slices of its picture are intra.
		alone := s.Type != bitstream.SliceI || len(h.slices) == 1
		if s.Size > 0 && alone && s.SkipSize(blocks) <= s.nal.end-s.nal.start {
			u := s.nal.unit(s.Size, s.config)
			u.Blocks = blocks
			p.units = append(p.units, u)
		}
	}
	p.intra = p.intra || intra
	if intra && p.entry == noEntry && h.slices[0].Forgets && p.reference {
		p.entry = openEntry
	}
	p.early = h.slices[0].Type == bitstream.SliceB
	p.field = h.slices[0].Field && pictures == 1
	if !ordered {
		p.units = p.units[:0]
	}
}
