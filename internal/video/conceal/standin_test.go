package conceal

import (
	"bytes"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/bitstream"
)

func TestNALUnitsFillAnyRoom(t *testing.T) {
	slice := []byte{0x41, 0x9a, 0x80}
	for lengthSize := 1; lengthSize <= 4; lengthSize++ {
		for room := len(slice); room < 800 && (lengthSize > 1 || room < 256); room++ {
			out := make([]byte, lengthSize+room)
			fillNALs(out, lengthSize, slice, []byte{bitstream.H264Filler})
			for rest, first := out, true; len(rest) > 0; first = false {
				size := 0
				for _, b := range rest[:lengthSize] {
					size = size<<8 | int(b)
				}
				nal := bytes.TrimRight(rest[lengthSize:][:size], "\x00")
				if first && !bytes.Equal(nal, slice) || !first && (nal[0] != bitstream.H264Filler || nal[size-1] != 0x80) {
					t.Fatalf("lengths of %d bytes in %d: %x", lengthSize, room, out)
				}
				rest = rest[lengthSize+size:]
			}
		}
	}
}

func TestAV1PaddingFillsAnyRoom(t *testing.T) {
	for room := 1; room < 300; room++ {
		out := make([]byte, room)
		repeatAV1(out, bitstream.Config{})
		if o, ok := bitstream.ParseOBU(out, room); !ok || o.Type != bitstream.AV1Padding || o.Size != room {
			t.Fatalf("%d bytes hold %+v", room, o)
		}
	}
}

// ffmpeg encodes no field pictures, so this appends two skipped ones to a key frame.
func TestMPEG2FieldsRepeatThePicture(t *testing.T) {
	t.Parallel()
	data := clips.Read(t, clips.Make(t, clips.Spec{Name: "a.m2v", Seconds: 0.04, Size: "720x96", Video: clips.MPEG2 + " -flags +ildct+ilme"}))
	sequence, ok := bitstream.ParseMPEG2Sequence(data[3:], data[bitstream.StartCode(data, 3)+3:])
	for _, structure := range []string{"\xf1", "\xf2"} {
		head := []byte("\x00\x00\x57\xff\xfb\x80\x00\x00\x01\xb5\x81\x1f" + structure + "\x00\x00\x00\x00\x01")
		picture, parsed := bitstream.ParseMPEG2Picture(head)
		if !ok || !parsed || !picture.Field {
			t.Fatalf("%+v, %+v", sequence, picture)
		}
		data = append(append(append(data, 0, 0, 1), head...), picture.Skip(sequence)...)
	}
	got := clips.Play(t, clips.Write(t, "b.m2v", data), "-xerror")
	if frames := got.Video[0]; got.Messages != "" || len(frames) != 2 || frames[0].Hash != frames[1].Hash {
		t.Errorf("%+v", got)
	}
}
