package classify

import (
	"bytes"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

type hevcParser struct {
	scan       *scan
	lengthSize int
	sps        map[int]paramSet[bitstream.HEVCSPS]
	pps        map[int]paramSet[bitstream.HEVCPPS]
	configs    map[int]hevcConfig // by PPS id, until a set changes
}

type hevcConfig struct {
	id   int // -1 if pictures that use it have no stand-in
	body bitstream.HEVCBody
}

func newHEVC(s *scan, lengthSize int) parser {
	return &hevcParser{
		scan: s, lengthSize: lengthSize, configs: map[int]hevcConfig{},
		sps: map[int]paramSet[bitstream.HEVCSPS]{}, pps: map[int]paramSet[bitstream.HEVCPPS]{},
	}
}

func (h *hevcParser) state() bitstream.Config {
	return bitstream.Config{Codec: bitstream.HEVC, LengthSize: h.lengthSize, Sets: appendSets(appendSets(nil, h.sps), h.pps)}
}

// hevcType returns a NAL unit's type, and whether it belongs to the base layer.
func hevcType(head []byte) (kind int, base bool) {
	return int(head[0] >> 1 & 63), head[0]&1 == 0 && head[1]>>3 == 0
}

func (h *hevcParser) learn(set []byte) {
	if len(set) < 2 {
		return
	}
	switch kind, base := hevcType(set); {
	case base && kind == bitstream.HEVCSPSType:
		if sps, id := bitstream.ParseHEVCSPS(set); id >= 0 && !bytes.Equal(set, h.sps[id].raw) {
			h.sps[id] = paramSet[bitstream.HEVCSPS]{bytes.Clone(set), sps}
			clear(h.configs)
		}
	case base && kind == bitstream.HEVCPPSType:
		if pps, id := bitstream.ParseHEVCPPS(set); id >= 0 && !bytes.Equal(set, h.pps[id].raw) {
			h.pps[id] = paramSet[bitstream.HEVCPPS]{bytes.Clone(set), pps}
			delete(h.configs, id)
		}
	}
}

// parse makes one unit of all slices of a picture, as a slice may continue the coder of the one before.
func (h *hevcParser) parse(s sample, p *picture) bool {
	framed, whole, sealed, need := true, true, false, 0
	for n := range nals(s, h.lengthSize, &framed) {
		head := n.head(s, maxHeader)
		if len(head) < 2 || head[0]&0x80 != 0 || head[1]&7 == 0 {
			return false
		}
		switch kind, base := hevcType(head); {
		case !base || kind >= bitstream.HEVCVPSType:
			if kind == bitstream.HEVCSPSType || kind == bitstream.HEVCPPSType {
				h.learn(n.head(s, maxSet))
			}
			// Only what means nothing without the picture may lie between its slices.
			sealed = sealed || p.present && (!base || kind < bitstream.HEVCFiller || kind > bitstream.HEVCSuffixSEI)
		case !p.present:
			p.present = true
			need = h.firstSlice(n, head, s.size, p)
		case sealed || len(head) < 3 || head[2]&0x80 != 0 || kind > bitstream.HEVCLastLeading:
			whole = false
		case len(p.units) > 0:
			p.units[0].Len = n.end - p.units[0].Off
		}
	}
	if !whole || len(p.units) > 0 && p.units[0].Len < h.lengthSize+need {
		p.units = p.units[:0]
	}
	return framed
}

// firstSlice describes the picture in a sample of that size, and returns the size of its stand-in.
func (h *hevcParser) firstSlice(n nal, head []byte, size int, p *picture) int {
	kind, _ := hevcType(head)
	if kind >= bitstream.HEVCFirstIRAP {
		p.intra, p.entry = true, closedEntry
		if kind == bitstream.HEVCCRA {
			p.entry = openEntry
		}
		return 0
	}
	p.early = kind >= bitstream.HEVCFirstLeading
	var pps paramSet[bitstream.HEVCPPS]
	var sps paramSet[bitstream.HEVCSPS]
	header, ok := bitstream.ParseHEVCHeader(head, func(id int) (*bitstream.HEVCSPS, *bitstream.HEVCPPS) {
		pps = h.pps[id]
		if pps.parsed != nil {
			sps = h.sps[pps.parsed.SPS]
		}
		return sps.parsed, pps.parsed
	})
	p.intra = ok && header.Type == bitstream.SliceI
	if !ok || header.Size == 0 {
		return 0
	}
	// Even types are not referred to within their temporal layer, but may be from a higher one.
	p.reference = kind%2 == 1 || int(head[1]&7)-1 < sps.parsed.TopLayer
	p.interval = micros(sps.parsed.Interval.Microseconds())
	config := h.config(sps, pps)
	if config.id < 0 || config.body.Len() > size {
		return 0
	}
	p.units = append(p.units, n.unit(header.Size, config.id))
	return max(len(header.Skip(head, config.body)), header.Size)
}

func (h *hevcParser) config(sps paramSet[bitstream.HEVCSPS], pps paramSet[bitstream.HEVCPPS]) hevcConfig {
	c, known := h.configs[pps.parsed.ID]
	if known {
		return c
	}
	c.id = -1
	h.scan.work -= int64(sps.parsed.Blocks())
	if h.scan.work >= 0 {
		c.body, known = bitstream.HEVCSkipBody(sps.parsed, pps.parsed)
		if known {
			c.id = h.scan.config(bitstream.Config{Codec: bitstream.HEVC, LengthSize: h.lengthSize, Sets: [][]byte{sps.raw, pps.raw}})
		}
	}
	h.configs[pps.parsed.ID] = c
	return c
}
