package syntax

import (
	"bytes"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// inOrder is the state of reading a codec whose key frames start afresh, and whose samples are in the order of showing.
type inOrder struct {
	current *headers
	count   int64
}

func (f *inOrder) picture(s framemap.Sample) Picture {
	if f.current == nil {
		f.current = &headers{}
	}
	f.count++
	return Picture{Data: s.Data, Key: s.Key, Order: f.count, Ordered: true, headers: f.current}
}

func (*inOrder) Copy(p Picture) []byte { return p.Data }

type vpx struct {
	inOrder
	nine bool
}

func (v *vpx) Read(s framemap.Sample) Picture {
	const vp8Shown, vp9Index = 0x10, 6
	if s.Key && len(s.Data) >= 10 {
		shape := s.Data[6:10]
		if v.nine {
			shape = s.Data[:9]
		}
		v.current = &headers{shape: string(shape)}
	}
	p := v.picture(s)
	switch {
	case len(s.Data) == 0:
	case v.nine:
		h, _ := bitstream.ParseVP9Header(s.Data)
		p.Hidden = h.Hidden && s.Data[len(s.Data)-1]>>5 != vp9Index
	default:
		p.Hidden = s.Data[0]&vp8Shown == 0
	}
	return p
}

func (*vpx) Feed(p Picture) []byte { return p.Data }

func (*vpx) Enter(key Picture, _ bool) ([]byte, bool) { return key.Data, true }

func (*vpx) Fit(fresh []byte, _ Place) ([]byte, error) { return fresh, nil }

const av1Delimiter, av1Metadata = 2, 5

type av1 struct{ inOrder }

// obus returns the units of a sample that are of the given types, or with keep false, those that are not.
func obus(data []byte, keep bool, types ...int) (units []byte) {
	for len(data) > 0 {
		o, ok := bitstream.ParseOBU(data, len(data))
		if !ok {
			break
		}
		if slices.Contains(types, o.Type) == keep {
			units = append(units, data[:o.Size]...)
		}
		data = data[o.Size:]
	}
	return units
}

func (a *av1) Read(s framemap.Sample) Picture {
	sequence := obus(s.Data, true, bitstream.AV1SequenceHeader)
	if sequence == nil && a.current == nil {
		sequence = obus(bytes.Join(s.Track.Setup.Sets, nil), true, bitstream.AV1SequenceHeader)
	}
	if sequence != nil {
		a.current = &headers{shape: string(sequence)}
	}
	return a.picture(s)
}

func (a *av1) Feed(p Picture) []byte { return a.Copy(p) }

// Copy gives every key frame its sequence header, as a player may seek to it from among new frames.
func (*av1) Copy(p Picture) []byte {
	if !p.Key || obus(p.Data, true, bitstream.AV1SequenceHeader) != nil {
		return p.Data
	}
	return slices.Concat(obus(p.Data, true, av1Delimiter), []byte(p.headers.shape), obus(p.Data, false, av1Delimiter))
}

func (a *av1) Enter(key Picture, _ bool) ([]byte, bool) { return a.Copy(key), true }

func (*av1) Fit(fresh []byte, at Place) ([]byte, error) {
	metadata := obus(at.Old.Data, true, av1Metadata)
	if at.First && metadata == nil {
		metadata = obus(at.Key.Data, true, av1Metadata)
	}
	return slices.Concat(obus(at.Old.Data, true, av1Delimiter), obus(fresh, true, bitstream.AV1SequenceHeader), metadata,
		obus(fresh, false, av1Delimiter, bitstream.AV1SequenceHeader)), nil
}
