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
	"time"

	"pgregory.net/rapid"

	"github.com/apprfs/apprfs/internal/testkit/clips"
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
		Video: "-c:v libx264 -crf 40 -x264-params " + (&sketcher{}).options(),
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
	listing := bufio.NewReader(strings.NewReader("#tb 0: 1/1000\n0,  -67,  0,  33,  2, 0x5ae76b05, S=1,  1\n0,  -34,  133,  33,  1, 0x2980cc90, F=0x4\n"))
	data := strings.NewReader("abc")
	for _, want := range []packet{
		{dts: -67, length: 33, key: true, data: []byte("ab")},
		{dts: -34, pts: 133, length: 33, trimmed: true, data: []byte("c")},
	} {
		if got, err := readPacket(listing, data, nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func FuzzListing(f *testing.F) {
	f.Add("0, -34, -9223372036854775808, 33, 2010, 0x2980cc90, F=0x0\n")
	f.Fuzz(func(t *testing.T, line string) {
		if p, size, err := parseListing(line); err == nil && (size < 0 || size > maxPacket || p.length < 0) {
			t.Fatalf("%+v of %d bytes", p, size)
		}
	})
}

// A file chooses much of ffprobe's report, and none of it may become an option.
func FuzzReport(f *testing.F) {
	f.Add([]byte(`{"streams":[{"codec_type":"video","codec_name":"h264","width":64,"height":48,"pix_fmt":"yuv420p10le","time_base":"1/25",
		"color_space":"x -injected","disposition":{"a -injected":1},"side_data_list":[{"side_data_type":"Display Matrix","displaymatrix":"0: 1 2 3"}]}],
		"format":{"duration":"4.0","start_time":"1.4"}}`))
	f.Fuzz(func(t *testing.T, report []byte) {
		src := &source{Video: Video{Container: "mp4"}, size: 1 << 20}
		if src.parse(report) != nil {
			return
		}
		tr, err := src.mainTrack()
		if err != nil {
			return
		}
		if len(tr.feedHeader()) == 0 || tr.sketchFormat(1<<30).Bytes() > 250_000 {
			t.Fatalf("a sketch of %+v", tr.sketchFormat(1<<30))
		}
		for _, arg := range slices.Concat(tr.encoding(25), muxing(src, []*splicer{{track: tr}})) {
			if strings.HasPrefix(arg, "-injected") || strings.Contains(arg, " ") {
				t.Fatalf("argument %q", arg)
			}
		}
	})
}

func FuzzBreakLink(f *testing.F) {
	f.Add([]byte{0, 0, 1, 64, 1, 0, 0, 1, hevcCRA << 1, 1, 0xaf})
	f.Fuzz(func(t *testing.T, key []byte) {
		out, _ := breakLink(key, true)
		if len(out) != len(key) || hasUnit(out, func(h byte) bool { return h>>1 == hevcCRA }) {
			t.Fatalf("%x became %x", key, out)
		}
	})
}

func TestLostFramesAreFoundThoughTheStartIsDisputed(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const step = 40
		start, dispute := rapid.IntRange(-5000, 5000).Draw(t, "start"), rapid.IntRange(-200, 200).Draw(t, "dispute")
		lost := rapid.IntRange(1, 24).Draw(t, "lost")
		ms := func(n int) time.Duration { return time.Duration(n) * time.Millisecond }
		tr := &track{src: &source{Video: Video{Container: "mpegts"}, start: ms(start + dispute)}, base: ratio{1, 1000}, rate: ratio{25, 1}}
		packets := make([]packet, 25)
		for i := range packets {
			packets[i].pts = tick(start + i*step)
		}
		newLosses(tr, []Lost{{Index: int64(lost), Time: ms(lost * step), GOPEnd: time.Second}}).mark(packets, &packet{pts: tick(start + 1000)})
		for i, p := range packets {
			if (p.loss != nil) != (i == lost) {
				t.Fatalf("frame %d: loss is %v", i, p.loss)
			}
		}
	})
}

func TestALossInAShortGOPIsNotTakenForOneInTheGOPBefore(t *testing.T) {
	tr := &track{src: &source{Video: Video{Container: "matroska"}}, base: ratio{1, 25}, rate: ratio{25, 1}}
	packets := make([]packet, 27)
	for i := range packets {
		packets[i].pts = tick(i)
	}
	l := newLosses(tr, []Lost{{Index: 26, Time: 1040 * time.Millisecond, GOPEnd: 1080 * time.Millisecond}})
	l.mark(packets[:25], &packets[25])
	l.mark(packets[25:], nil)
	if got := slices.IndexFunc(packets, func(p packet) bool { return p.loss != nil }); got != 26 {
		t.Errorf("frame %d is marked", got)
	}
}
