package restore

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

func sectionOf(b []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(b), 0, int64(len(b)))
}

func readSegment(b []byte) (segment, error) {
	p, err := placeAt(sectionOf(b), 0)
	if err != nil {
		return segment{}, err
	}
	return p.read(sectionOf(b))
}

var sample = segment{stream: 1, format: sketchFormat(32, 18), restart: -3, times: []tick{-3, 30, 63, 97}, video: []byte("video")}

func TestSegmentsSurviveStorageAndShowAnyFlippedBit(t *testing.T) {
	b := sample.marshal()
	if got, err := readSegment(b); err != nil || !reflect.DeepEqual(got, sample) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for bit := range 8 * len(b) {
		bad := slices.Clone(b)
		bad[bit/8] ^= 1 << (bit % 8)
		if _, err := readSegment(bad); !errors.Is(err, ErrBadSketch) {
			t.Fatalf("bit %d: got %v", bit, err)
		}
	}
}

func FuzzSegment(f *testing.F) {
	b := sample.marshal()
	f.Add(b)
	f.Add(b[segmentHeader : len(b)-4])
	f.Fuzz(func(t *testing.T, b []byte) {
		if _, err := readSegment(b); err != nil && !errors.Is(err, ErrBadSketch) {
			t.Fatal(err)
		}
		if s, ok := parseSegment(b, 0); ok {
			if again, err := readSegment(s.marshal()); err != nil || !slices.Equal(again.times, s.times) {
				t.Fatalf("%+v came back as %+v, %v", s, again, err)
			}
		}
	})
}

func TestPackingKeepsEveryUnitAndSavesMostOfTheHeaders(t *testing.T) {
	const frames = 200
	video := clips.Read(t, clips.Make(t, clips.Spec{
		Name: "a.h264", Seconds: frames / 25, Size: "64x48", Extra: "-bsf filter_units=remove_types=6",
		Video: "-c:v libx264 -crf 40 -x264-params " + (&sketcher{SketchJob: SketchJob{Cursor: &Cursor{}}}).options(),
	}))
	packed := pack(video)
	got, ok := unpack(packed)
	if want := bytes.ReplaceAll(video, []byte{0, 0, 0, 1}, startCode); !ok || !bytes.Equal(got, want) {
		t.Errorf("%d bytes came back as %d: %t", len(want), len(got), ok)
	}
	if saved := len(video) - len(packed); saved < 6*frames {
		t.Errorf("it saves %d bytes in %d frames", saved, frames)
	}
	for n := range packed {
		if _, ok := unpack(packed[:n]); ok {
			t.Fatalf("the first %d bytes of %d are accepted", n, len(packed))
		}
	}
}

func FuzzPack(f *testing.F) {
	video := []byte("\x00\x00\x01\x67\x42\x00\x0a\xf8\x41\xa2\x00\x00\x01\x68\xce\x38\x80\x00\x00\x01\x41\x9a\x02\x05\x55")
	f.Add(video)
	f.Add(pack(video))
	f.Fuzz(func(t *testing.T, b []byte) {
		unpack(b)
		var want []byte
		for _, unit := range bytes.Split(b, startCode)[1:] {
			want = slices.Concat(want, startCode, bytes.TrimRight(unit, "\x00"))
		}
		if got, ok := unpack(pack(b)); !ok || !bytes.Equal(got, want) {
			t.Fatalf("%x came back as %x", want, got)
		}
	})
}

func TestListing(t *testing.T) {
	listing := bufio.NewReader(strings.NewReader("#tb 0: 1/25\n0,  -67,  256,  33,  2, 0x5ae76b05, S=1,  1\n0,  -34,  259,  33,  1, 0x2980cc90, F=0x4\n"))
	data := strings.NewReader("abc")
	for _, want := range []packet{
		{key: true, data: []byte("ab")},
		{rank: 3, data: []byte("c")},
	} {
		if got, err := readPacket(listing, data, nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func FuzzListing(f *testing.F) {
	f.Add("0, -34, -9223372036854775808, 33, 2010, 0x2980cc90, F=0x0\n")
	f.Fuzz(func(t *testing.T, line string) {
		if p, size, err := parseListing(line); err == nil && (size < 0 || size > maxPacket) {
			t.Fatalf("%+v of %d bytes", p, size)
		}
	})
}

// A file chooses much of ffprobe's report, and none of it may become an option.
func FuzzReport(f *testing.F) {
	f.Add([]byte(`{"frames":[{"width":64,"height":48,"pix_fmt":"yuv420p10le","color_space":"x -injected","sample_aspect_ratio":"1:1 -injected"}]}`))
	f.Fuzz(func(t *testing.T, report []byte) {
		l, err := parseLook(report)
		if err != nil {
			return
		}
		if size := sketchSize(l, 1e9, 1<<30); size.Bytes() > 400_000 {
			t.Fatalf("a sketch of %+v", size)
		}
		for _, kind := range []bitstream.Codec{bitstream.VP9, bitstream.MPEG4} {
			if args := codecs[kind].encoding(l, &frame{source: framemap.Sample{Track: &framemap.Track{}}}, []int{0}); slices.Contains(args, "-injected") {
				t.Fatalf("arguments %q", args)
			}
		}
	})
}

func TestTimesRiseWithRankWhateverTheContainerSays(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := clock{container: rapid.SampledFrom([]string{"mp4", "mpegts"}).Draw(t, "container")}
		var all []*frame
		for range 3 {
			frames := make([]*frame, rapid.IntRange(1, 9).Draw(t, "frames"))
			for i := range frames {
				stamps := framemap.Stamps{Timed: rapid.Bool().Draw(t, "timed"), PTS: rapid.Int64Range(0, pesPeriod-1).Draw(t, "pts")}
				frames[i] = &frame{source: framemap.Sample{Track: &framemap.Track{}, Stamps: stamps}}
			}
			c.place(frames)
			all = append(all, frames...)
		}
		slices.SortFunc(all, byRank)
		for i, f := range all {
			if f.rank != int64(i) || i > 0 && f.time <= all[i-1].time {
				t.Fatalf("frame %d has %+v", i, f.times)
			}
		}
	})
}

func TestARecordingThatOutgrowsTheFloorKeepsItsShare(t *testing.T) {
	a, used := Allowance{Share: 0.02, Floor: 100_000}, int64(0)
	for size := int64(1e6); size <= 20e6; size += 1e6 {
		p := a.purse(size, used, size-1e6)
		spent := min(int64(p.rate*1e6), int64(p.left))
		if used += spent; spent < 19_999 || used > a.Floor+size/50 {
			t.Fatalf("at %d bytes the last million get %d, which makes %d", size, spent, used)
		}
	}
}
