package syntax

import (
	"bytes"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// planes is the state of reading MPEG-2 or MPEG-4, where B pictures are shown before the reference that they follow.
type planes struct {
	current         *headers
	references, run int64
}

func (m *planes) place(t bitstream.SliceType) int64 {
	if t == bitstream.SliceB {
		m.run++
		return (m.references-1)<<24 + m.run
	}
	m.references++
	m.run = 0
	return m.references << 24
}

// keep remembers the headers that come before a key frame.
func (m *planes) keep(sets [][]byte, shape []byte) {
	if m.current != nil && (len(sets) == 0 || slices.EqualFunc(sets, m.current.sets, bytes.Equal)) {
		return
	}
	m.current = &headers{shape: string(shape)}
	for _, set := range sets {
		m.current.sets = append(m.current.sets, bytes.Clone(set))
	}
}

// headed returns a key frame with the headers before it, if it has none with that code.
func headed(p Picture, isHeader func(unit []byte) bool) []byte {
	if !p.Key || slices.ContainsFunc(split(p.Data, 0), isHeader) {
		return p.Data
	}
	return append(join(p.headers.sets...), p.Data...)
}

// Kinds of extension.
const mpeg2Matrices, mpeg2Coding = 3, 8

// mpeg2SequenceBytes is the length of a sequence header with no quantiser matrix.
const mpeg2SequenceBytes = 9

type mpeg2 struct {
	planes
	firstField bool // the last sample was one
}

func isMPEG2Sequence(unit []byte) bool {
	return unit[0] == bitstream.MPEG2SequenceCode && len(unit) >= mpeg2SequenceBytes
}

func isMPEG2Picture(unit []byte) bool { return unit[0] == bitstream.MPEG2PictureCode && len(unit) >= 3 }

func isMPEG2Slice(unit []byte) bool {
	return unit[0] != bitstream.MPEG2PictureCode && unit[0] <= bitstream.MPEG2LastSlice
}

func isMPEG2Extension(unit []byte, kind byte) bool {
	return unit[0] == bitstream.MPEG2Extension && len(unit) >= 2 && unit[1]>>4 == kind
}

// learn takes the sequence header and its extensions from the start of some units.
func (m *mpeg2) learn(units [][]byte) {
	var sets [][]byte
	var shape []byte
	for _, unit := range units {
		if len(unit) == 0 || isMPEG2Picture(unit) || unit[0] == bitstream.MPEG2Group {
			break
		}
		if len(sets) == 0 && isMPEG2Sequence(unit) || len(sets) > 0 && unit[0] == bitstream.MPEG2Extension {
			sets, shape = append(sets, unit), append(shape, unit[:min(len(unit), 4)]...)
		}
	}
	m.keep(sets, shape)
}

func (m *mpeg2) Read(s framemap.Sample) Picture {
	if m.current == nil {
		m.learn(s.Track.Setup.Sets)
	}
	units := split(s.Data, 0)
	m.learn(units)
	p := Picture{Data: s.Data, Key: s.Key, headers: m.current}
	second := m.firstField && s.Field
	m.firstField = s.Field && !second
	if i := slices.IndexFunc(units, isMPEG2Picture); i >= 0 && !second {
		kind := bitstream.SliceP
		if units[i][2]>>3&7 == 3 {
			kind = bitstream.SliceB
		}
		p.Order, p.Ordered = m.place(kind), true
	}
	return p
}

func (*mpeg2) Feed(p Picture) []byte { return headed(p, isMPEG2Sequence) }

func (*mpeg2) Copy(p Picture) []byte { return p.Data }

// Enter sends the sequence header again, for its quantiser matrices. The group's header has the time code of the first
// frame shown, so it has gone with the leading frames.
func (*mpeg2) Enter(key Picture, hadLeading bool) ([]byte, bool) {
	data := headed(key, isMPEG2Sequence)
	if group := mpeg2Group(data); hadLeading && group != nil {
		data = bytes.Replace(data, join(group...), nil, 1)
	}
	return data, true
}

// mpeg2Group returns a sample's group header and the user data that follows it, or nil.
func mpeg2Group(data []byte) [][]byte {
	units := split(data, 0)
	from, to := slices.IndexFunc(units, func(u []byte) bool { return u[0] == bitstream.MPEG2Group }), slices.IndexFunc(units, isMPEG2Picture)
	if from < 0 || to < from {
		return nil
	}
	return units[from:to]
}

// Fit puts new frames under the stream's own sequence header, with the default quantiser matrices that they use.
func (*mpeg2) Fit(fresh []byte, at Place) ([]byte, error) {
	var out [][]byte
	if sets := at.Key.headers.sets; at.First && len(sets) > 0 {
		const loadsMatrices = 3
		out = append([][]byte{bytes.Clone(sets[0][:mpeg2SequenceBytes])}, sets[1:]...)
		out[0][mpeg2SequenceBytes-1] &^= loadsMatrices
	}
	if at.Leads != nil {
		out = append(out, mpeg2Group(at.Leads.Data)...)
	}
	oldHeader, oldCoding, carried := mpeg2Headers(at.Old.Data)
	header, coding, _ := mpeg2Headers(fresh)
	if header == nil || len(coding) < 6 {
		return nil, ErrMisfit
	}
	header, coding = bytes.Clone(header), bytes.Clone(coding)
	if oldHeader != nil && len(oldCoding) >= 6 {
		header[1], header[2] = oldHeader[1], oldHeader[2]&0xc0|header[2]&0x3f // its number in the order of showing
		const topFirst, repeats, chroma420, progressive = 0x80, 0x02, 0x01, 0x80
		const topField, shown = 1, topFirst | repeats | chroma420
		coding[4] = coding[4]&^shown | oldCoding[4]&shown
		coding[5] = coding[5]&^progressive | oldCoding[5]&progressive
		if oldCoding[3]&3 == topField {
			coding[4] |= topFirst
		}
	}
	units := split(fresh, 0)
	picture := slices.DeleteFunc(units, func(u []byte) bool { return !isMPEG2Slice(u) })
	return join(slices.Concat(out, [][]byte{header, coding}, carried, picture)...), nil
}

// mpeg2Headers returns those of a sample's first picture, and the user data and other extensions that go with it.
func mpeg2Headers(data []byte) (header, coding []byte, others [][]byte) {
	for _, unit := range split(data, 0) {
		switch {
		case header == nil && isMPEG2Picture(unit):
			header = unit
		case header == nil || isMPEG2Extension(unit, mpeg2Matrices):
		case isMPEG2Extension(unit, mpeg2Coding):
			coding = unit
		case unit[0] == bitstream.MPEG2UserData || unit[0] == bitstream.MPEG2Extension:
			others = append(others, unit)
		default:
			return header, coding, others
		}
	}
	return header, coding, others
}

// MPEG2Interlaced reports whether an MPEG-2 key frame's sequence may have interlaced frames.
func (p Picture) MPEG2Interlaced() bool {
	const progressiveSequence = 0x08
	sets := p.headers.sets
	return len(sets) > 1 && len(sets[1]) > 2 && sets[1][2]&progressiveSequence == 0
}
