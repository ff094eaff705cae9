package bitstream

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

// h264Slice writes the header of a slice for the sets below.
func h264Slice(kind SliceType, table, qp int, cabac bool) []byte {
	w := writer{data: []byte{0x01}, pos: 8}
	w.ue(0)
	w.ue(int(kind))
	w.ue(0)
	w.bits(0, 32) // frame number and order, which need escaping
	w.zeroIf(kind != SliceI, 2+2*int(kind))
	if cabac && kind != SliceI {
		w.ue(table)
	}
	w.se(qp - 26)
	w.align(1)
	return escape(nil, w.data)
}

// A frame is split off on the strength of these bounds, and a stand-in that broke one would not fit.
func TestH264SkipFitsItsBound(t *testing.T) {
	sps := &H264SPS{frameNumBits: 16, orderBits: 16, macroblocks: maxMacroblocks, framesOnly: true, refs: 2, chroma: true}
	for _, cabac := range []bool{false, true} {
		for variant := range 3 * 3 * 52 {
			kind, table, qp := SliceType(variant%3), variant/3%3, variant/9
			nal := h264Slice(kind, table, qp, cabac)
			pps := &H264PPS{cabac: cabac, qp: 26, weightedP: kind == SliceI}
			sets := func(int) (*H264SPS, *H264PPS) { return sps, pps }
			h, ok := ParseH264Header(nal, sets)
			if !ok || h.Size != len(nal) {
				t.Fatalf("header %x: %+v", nal, h)
			}
			sizes := []int{1, 2, 3, 6, 7, 30, 62, 63, 99, 139, 279, 511, 1023, 8160}
			if qp == 0 {
				sizes = append(sizes, 1<<16-1, maxMacroblocks)
			}
			for _, n := range sizes {
				skip := h.Skip(nal, n)
				if len(skip) > h.SkipSize(n) {
					t.Fatalf("%+v: %d macroblocks take %d bytes, not %d", h, n, len(skip), h.SkipSize(n))
				}
				if again, ok := ParseH264Header(skip, sets); !ok || again.Type == SliceI || again.skipModel != h.skipModel {
					t.Fatalf("%+v became %+v", h, again)
				}
			}
		}
	}
}

func TestVP8SkipFitsItsBound(t *testing.T) {
	sides := []int{1, 2, 3, 7, 20, 45, 68, 120, 240, 1024}
	for _, columns := range sides {
		for _, rows := range sides {
			if n := len(VP8Skip(columns, rows)); n > VP8SkipSize(columns, rows) {
				t.Errorf("%d by %d takes %d bytes, not %d", columns, rows, n, VP8SkipSize(columns, rows))
			}
		}
	}
}

func TestEscapingAndStartCodes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 5000 {
		raw := make([]byte, random.IntN(20))
		for i := range raw {
			raw[i] = byte(max(random.IntN(8)-3, 0))
		}
		if got, want := StartCode(raw, 0), bytes.Index(raw, []byte{0, 0, 1}); got != want {
			t.Fatalf("%x: a start code at %d, not %d", raw, got, want)
		}
		escaped := escape(nil, raw)
		var back writer
		back.copyBits(nalReader(escaped), 8*len(raw))
		if StartCode(escaped, 0) >= 0 || !bytes.Equal(back.data, raw) {
			t.Fatalf("%x became %x, and then %x", raw, escaped, back.data)
		}
	}
}

// FuzzHeaders feeds every parser, and builds the stand-in of whatever parses.
func FuzzHeaders(f *testing.F) {
	f.Add([]byte("\x67\x4d\x00\x28\xda\x01\xe0\x08\x9f\x95"), []byte("\x68\xee\x3c\x80"), []byte("\x41\x9a\x23\xff"))
	f.Add([]byte("\xb3\x14\x00\xb4\x33\xff\xff\xe0"), []byte("\xb5\x14\x8a\x00\x01\x00\x00"), []byte("\x00\x00\xd7\xff\xfb\x80\x00\x00\x01\xb5\x81\x1f\xf3\x41\x80"))
	f.Add([]byte("\x42\x01\x01\x01\x60\x00\x00\x03\x00\x90\x00\x00\x03\x00\x00\x03\x00\x3c\xa0\x0a\x08\x0b\x9f\x79\x65\x65\x92\x4c\xaf\x01\x68\x08"),
		[]byte("\x44\x01\xc1\x72\xb4\x62\x40"), []byte("\x02\x01\xd0\x09\x7e\x10\xc6"))
	f.Fuzz(func(t *testing.T, first, second, frame []byte) {
		H264SetID(first)
		H264Recovery(first)
		ParseAV1Sequence(first)
		ParseVP9Header(frame)
		VP8Size(frame)
		h, ok := ParseH264Header(frame, func(int) (*H264SPS, *H264PPS) { return ParseH264SPS(first), ParseH264PPS(second) })
		if n := h.Picture - h.First; ok && h.Size > 0 && len(h.Skip(frame[:h.Size], n)) > h.SkipSize(n) {
			t.Errorf("the H.264 stand-in for %+v is too long", h)
		}
		sps, _ := ParseHEVCSPS(first)
		pps, _ := ParseHEVCPPS(second)
		sets := func(int) (*HEVCSPS, *HEVCPPS) { return sps, pps }
		if h, ok := ParseHEVCHeader(frame, sets); ok && h.Size > 0 {
			if body, ok := HEVCSkipBody(sps, pps); ok {
				if again, ok := ParseHEVCHeader(h.Skip(frame[:h.Size], body), sets); !ok || again.refs != h.refs {
					t.Errorf("the HEVC stand-in for %+v has the header %+v", h, again)
				}
			}
		}
		s, sequenceOK := ParseMPEG2Sequence(first, second)
		if p, ok := ParseMPEG2Picture(frame); ok && sequenceOK && len(p.Skip(s)) != p.SkipSize(s) {
			t.Errorf("the MPEG-2 stand-in for %+v has the wrong size", p)
		}
		timeBits, _ := ParseMPEG4Layer(first)
		if p, ok := ParseMPEG4Picture(frame, timeBits); ok && len(p.Skip(frame[:p.Size])) > p.Size+1 {
			t.Errorf("the MPEG-4 stand-in for %+v is too long", p)
		}
	})
}
