package syntax

import (
	"bytes"
	"regexp"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

const mpeg4Group, mpeg4UserData = 0xb3, 0xb2

type mpeg4 struct {
	planes
	timeBits int
}

func isMPEG4Layer(unit []byte) bool {
	return len(unit) > 0 && unit[0] >= bitstream.MPEG4FirstLayer && unit[0] <= bitstream.MPEG4LastLayer
}

func isMPEG4Plane(unit []byte) bool { return unit[0] == bitstream.MPEG4Plane }

func (m *mpeg4) learn(units [][]byte) {
	if end := slices.IndexFunc(units, func(u []byte) bool { return len(u) == 0 || isMPEG4Plane(u) || u[0] == mpeg4Group }); end >= 0 {
		units = units[:end]
	}
	layer := slices.IndexFunc(units, isMPEG4Layer)
	if layer < 0 {
		m.keep(nil, nil)
		return
	}
	m.timeBits, _ = bitstream.ParseMPEG4Layer(units[layer])
	m.keep(split(unmarkPacked(join(units...)), 0), units[layer])
}

func (m *mpeg4) Read(s framemap.Sample) Picture {
	if m.current == nil {
		m.learn(s.Track.Setup.Sets)
	}
	units := split(s.Data, 0)
	m.learn(units)
	p := Picture{Data: s.Data, Key: s.Key, headers: m.current}
	if i := slices.IndexFunc(units, isMPEG4Plane); i >= 0 {
		var plane bitstream.MPEG4Picture
		if plane, p.Ordered = bitstream.ParseMPEG4Picture(units[i], m.timeBits); p.Ordered {
			p.Order, p.Hidden = m.place(plane.Type), !plane.Coded
		}
	}
	return p
}

func (m *mpeg4) Feed(p Picture) []byte { return m.Copy(p) }

// Copy gives every key frame its headers, as a player may seek to it from among new frames.
func (*mpeg4) Copy(p Picture) []byte { return headed(p, isMPEG4Layer) }

func (m *mpeg4) Enter(key Picture, _ bool) ([]byte, bool) { return m.Copy(key), true }

// Fit keeps the stream's headers, but for the object layer's.
func (*mpeg4) Fit(fresh []byte, at Place) ([]byte, error) {
	units := split(fresh, 0)
	layer, plane := slices.IndexFunc(units, isMPEG4Layer), slices.IndexFunc(units, isMPEG4Plane)
	if plane < 0 {
		return nil, ErrMisfit
	}
	if layer < 0 {
		return join(units[plane]), nil
	}
	header, sets := bytes.Clone(units[layer]), at.Key.headers.sets
	if at.Reorders {
		clearLowDelay(header[1:])
	}
	before := sets[:max(slices.IndexFunc(sets, isMPEG4Layer), 0)]
	return join(slices.Concat(before, [][]byte{header, units[plane]})...), nil
}

// clearLowDelay edits the video object layer header that ffmpeg's encoder writes. A decoder that is holding a frame
// back would drop it on meeting a low-delay header.
func clearLowDelay(header []byte) {
	if len(header) < 6 {
		return
	}
	// 17 bits of type and version, 4 of aspect ratio (15: 16 more follow), 3 of control and chroma, then low_delay.
	if header[2]>>3&15 == 15 {
		header = header[2:]
	}
	header[3] &^= 0x80
}

// Unpacker undoes the packing of B frames by DivX and Xvid. Those put the first B frame of a run in the sample of the
// reference before it, and fill the last sample of the run with an empty reference.
type Unpacker struct {
	held *framemap.Sample
}

var packedMark = regexp.MustCompile(`^DivX\d+b(uild)?\d+p`)

// unmarkPacked returns a sample without the letter in its user data that says that frames are packed.
func unmarkPacked(data []byte) []byte {
	at := bytes.Index(data[:min(len(data), maxSet)], []byte{0, 0, 1, mpeg4UserData, 'D'}) + 4
	if at < 4 {
		return data
	}
	mark := packedMark.Find(data[at:])
	if mark == nil {
		return data
	}
	return slices.Concat(data[:at+len(mark)-1], data[at+len(mark):])
}

// Unpack takes MPEG-4 samples in order, and returns the one frame that belongs in each one's place. Its Range is still
// that of the sample that it came from.
func (u *Unpacker) Unpack(s framemap.Sample) framemap.Sample {
	plane := []byte{0, 0, 1, bitstream.MPEG4Plane}
	first := bytes.Index(s.Data, plane) + len(plane)
	if first < len(plane) || first == len(s.Data) {
		return s
	}
	if held := u.held; held != nil {
		const bType, longestFiller = 2, 19
		isB := s.Data[first]>>6 == bType
		u.held = nil
		if isB {
			u.held = &s
		}
		if isB || len(s.Data) <= longestFiller {
			return *held
		}
	}
	if second := bytes.Index(s.Data[first:], plane); second >= 0 {
		b := s
		b.Data, b.Key, b.Sync, b.Closed = s.Data[first+second:], false, false, false
		s.Data, u.held = s.Data[:first+second], &b
	}
	s.Data = unmarkPacked(s.Data)
	return s
}
