package classify

import (
	"bytes"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// headerCache remembers the configuration that a codec's one current set of headers makes.
type headerCache struct {
	scan    *scan
	config  bitstream.Config
	id      int
	current bool
}

func (h *headerCache) state() bitstream.Config {
	return bitstream.Config{Codec: h.config.Codec, Sets: append([][]byte(nil), h.config.Sets...)}
}

func (h *headerCache) header(i int) []byte {
	if i < len(h.config.Sets) {
		return h.config.Sets[i]
	}
	return nil
}

func (h *headerCache) setHeader(i int, b []byte) {
	if bytes.Equal(b, h.header(i)) {
		return
	}
	for len(h.config.Sets) <= i {
		h.config.Sets = append(h.config.Sets, nil)
	}
	h.config.Sets[i] = bytes.Clone(b)
	h.current = false
}

// addUnit appends u with the current configuration.
func (h *headerCache) addUnit(p *picture, u framemap.Unit) {
	if !h.current {
		h.id = h.scan.config(h.state())
		h.current = true
	}
	u.Config = h.id
	if h.id >= 0 && len(p.units) < maxUnits {
		p.units = append(p.units, u)
	}
}

type mpeg2Parser struct{ headerCache }

func (m *mpeg2Parser) learn(head []byte) {
	const needed = 8 // the quantiser matrices that may follow are of no use here
	switch {
	case len(head) < 2:
	case head[0] == bitstream.MPEG2SequenceCode:
		m.setHeader(0, head[:min(len(head), needed)])
	case head[0] == bitstream.MPEG2Extension && head[1]>>4 == 1:
		m.setHeader(1, head[:min(len(head), needed)])
	}
}

// parse makes one unit of each picture: its headers, which are kept, and all its slices.
func (m *mpeg2Parser) parse(s sample, p *picture) bool {
	framed, closed, pictures := true, false, 0
	var u framemap.Unit // Keep is 0 until the first slice
	open := false
	finish := func() {
		if open && u.Keep > 0 {
			pictures++
			m.describe(s.peek(u.Off, min(u.Keep, maxHeader)), u, p, pictures)
		}
		open = false
	}
	for n := range nals(s, 0, &framed) {
		head := n.head(s, 8)
		switch code := head[0]; {
		case code == bitstream.MPEG2PictureCode:
			finish()
			u, open, p.present = framemap.Unit{Off: n.start}, true, true
		case code <= bitstream.MPEG2LastSlice:
			u.Len = n.end - u.Off
			if u.Keep == 0 {
				u.Keep = n.start - u.Off
			}
		default:
			if u.Keep > 0 {
				finish()
			}
			m.learn(head)
			closed = closed || code == bitstream.MPEG2Group && len(head) > 4 && head[4]&0x40 != 0
		}
	}
	finish()
	if p.intra && closed {
		p.entry = closedEntry
	}
	return framed
}

func (m *mpeg2Parser) describe(head []byte, u framemap.Unit, p *picture, number int) {
	sequence, sequenceOK := bitstream.ParseMPEG2Sequence(m.header(0), m.header(1))
	h, ok := bitstream.ParseMPEG2Picture(head)
	if !ok || !sequenceOK {
		if len(m.header(0)) > 0 && len(m.header(1)) == 0 && m.scan.excuse == "" {
			m.scan.excuse = reasonCodec // MPEG-1
		}
		return
	}
	p.field = h.Field && number == 1
	p.interval = micros(sequence.Interval.Microseconds())
	describePlane(p, h.Type, number == 1)
	if h.Type != bitstream.SliceI && u.Keep+h.SkipSize(sequence) <= u.Len {
		m.addUnit(p, u)
	}
}

// describePlane notes a picture of a codec in which every intra picture is an entry point, and
// nothing refers to a B picture.
func describePlane(p *picture, t bitstream.SliceType, first bool) {
	p.reference = p.reference || t != bitstream.SliceB
	if !first {
		return
	}
	p.early = t == bitstream.SliceB
	p.intra = t == bitstream.SliceI
	if p.intra {
		p.entry = openEntry
	}
}

type mpeg4Parser struct{ headerCache }

func (m *mpeg4Parser) learn(head []byte) {
	if len(head) > 0 && head[0] >= bitstream.MPEG4FirstLayer && head[0] <= bitstream.MPEG4LastLayer {
		m.setHeader(0, head[:min(len(head), 32)])
	}
}

func (m *mpeg4Parser) parse(s sample, p *picture) bool {
	framed := true
	p.coupled = true // a macroblock is left out where the reference picture skipped it
	for n := range nals(s, 0, &framed) {
		head := n.head(s, 32)
		m.learn(head)
		if head[0] != bitstream.MPEG4Plane {
			continue
		}
		timeBits, layerOK := bitstream.ParseMPEG4Layer(m.header(0))
		if h, ok := bitstream.ParseMPEG4Picture(head, timeBits); ok && layerOK {
			describePlane(p, h.Type, !p.present)
			if h.Type != bitstream.SliceI && h.Size < n.end-n.start {
				m.addUnit(p, n.unit(h.Size, 0))
			}
		}
		p.present = true
	}
	// Some encoders mark a dropped frame with a lone byte.
	return framed || s.size == 1
}
