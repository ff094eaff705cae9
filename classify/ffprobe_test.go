package classify

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func scanBytes(t testing.TB, data []byte, from Bookmark) *Map {
	t.Helper()
	m, err := Scan(bytes.NewReader(data), int64(len(data)), from)
	if err != nil {
		t.Fatal(err)
	}
	if m.Container != "" && !Sniff(data) {
		t.Fatalf("Sniff passed over a file of type %s", m.Container)
	}
	return m
}

// deltaOf returns the map's delta bytes, by way of stored windows that are cut at random.
func deltaOf(t testing.TB, m *Map) (all []Span) {
	t.Helper()
	random, total := rand.New(rand.NewPCG(1, uint64(m.End))), int64(0)
	for off := m.Start; off < m.End; {
		span := Span{off, min(1+random.Int64N(max(m.End/8, 1)), m.End-off)}
		stored := m.Window(span).Encode()
		w, err := ParseWindow(stored)
		if err != nil || !bytes.Equal(w.Encode(), stored) || w.Span() != span {
			t.Fatalf("window %v does not survive storage: %v", span, err)
		}
		for _, s := range w.Delta() {
			if s.Off < off || s.Len <= 0 || s.End() > span.End() {
				t.Fatalf("delta span %v is out of order or outside its window %v", s, span)
			}
			if last := len(all) - 1; last >= 0 && all[last].End() == s.Off {
				all[last].Len += s.Len
			} else {
				all = append(all, s)
			}
			off, total = s.End(), total+s.Len
		}
		off = span.End()
	}
	if total != m.DeltaBytes || m.Reason != "" && total > 0 {
		t.Fatalf("windows hold %d delta bytes; the map says %d, with reason %q", total, m.DeltaBytes, m.Reason)
	}
	if whole := m.Window(Span{0, m.End + 1}).Delta(); !slices.Equal(whole, all) {
		t.Fatalf("one window has %d delta spans, and many have %d", len(whole), len(all))
	}
	return all
}

// agreeWithFFprobe checks that every delta byte lies in one of ffprobe's non-key video packets, and
// returns the share of those packets' bytes that is delta.
func agreeWithFFprobe(t *testing.T, path string) (m *Map, share float64) {
	t.Helper()
	data := clips.Read(t, path)
	m = scanBytes(t, data, nil)
	if m.Reason != "" || m.End != int64(len(data)) {
		t.Fatalf("mapped %d of %d bytes, with reason %q", m.End, len(data), m.Reason)
	}
	packets := clips.Packets(t, path)
	var frames, nonKey int64
	for _, p := range packets {
		if p.Type == "video" {
			frames++
		}
		if p.NonKeyVideo() {
			nonKey += p.Size
		}
	}
	if m.Frames != frames {
		t.Errorf("%d frames, where ffprobe has %d", m.Frames, frames)
	}
	if m.Container == "mpegts" || m.Container == "mpegps" {
		checkByOverwriting(t, data, deltaOf(t, m), packets)
	} else {
		checkByPosition(t, data, deltaOf(t, m), packets)
	}
	return m, float64(m.DeltaBytes) / float64(nonKey)
}

func checkByPosition(t *testing.T, data []byte, delta []Span, packets []clips.Packet) {
	t.Helper()
	allowed := make([]bool, len(data))
	for _, p := range packets {
		if !p.NonKeyVideo() {
			continue
		}
		// In Matroska and FLV, ffprobe gives the position of the block's or tag's header.
		at := p.Pos
		for fmt.Sprintf("CRC32:%08x", crc32.ChecksumIEEE(data[at:at+p.Size])) != p.Hash {
			if at++; at > p.Pos+16 {
				t.Fatalf("the packet %+v is not where ffprobe says", p)
			}
		}
		for i := range p.Size {
			allowed[at+i] = true
		}
	}
	for _, s := range delta {
		if i := slices.Index(allowed[s.Off:s.End()], false); i >= 0 {
			t.Fatalf("byte %d is delta, but in no non-key video packet", s.Off+int64(i))
		}
	}
}

// checkByOverwriting serves transport and program streams, where ffprobe does not say where a packet's bytes lie.
// If delta holds only non-key video, no other packet changes when it is overwritten.
func checkByOverwriting(t *testing.T, data []byte, delta []Span, want []clips.Packet) {
	t.Helper()
	data = bytes.Clone(data)
	for _, s := range delta {
		copy(data[s.Off:], bytes.Repeat([]byte{0xaa}, int(s.Len)))
	}
	got := clips.Packets(t, clips.Write(t, "overwritten.ts", data))
	if len(got) != len(want) {
		t.Fatalf("%d packets, and %d before", len(got), len(want))
	}
	for i, p := range want {
		if p.NonKeyVideo() {
			p.Hash = got[i].Hash
		}
		if got[i] != p {
			t.Fatalf("packet %+v became %+v", p, got[i])
		}
	}
}

func TestMapsAgreeWithFFprobe(t *testing.T) {
	t.Parallel()
	clips.Matrix(t, func(t *testing.T, path string) {
		if m := scanBytes(t, clips.Read(t, path), nil); m.Reason == reasonSmallGain && slices.Contains(clips.Shared(t), path) {
			var nonKey int64
			for _, p := range clips.Packets(t, path) {
				if p.NonKeyVideo() {
					nonKey += p.Size
				}
			}
			if nonKey*90/100 > m.End*minDeltaPercent/100 {
				t.Errorf("%d of %d bytes are non-key video, yet the file stays cold", nonKey, m.End)
			}
			return
		}
		m, share := agreeWithFFprobe(t, path)
		if t.Logf("%.1f%% of the non-key bytes are delta", 100*share); share < 0.9 {
			t.Error("that is under 90%")
		}
		checkGrowth(t, clips.Read(t, path), m)
	})
}

func TestUnusualStreamsAgreeWithFFprobe(t *testing.T) {
	t.Parallel()
	for _, spec := range []clips.Spec{
		{Name: "open-gop.mp4", Video: clips.H264 + " -x264-params open-gop=1:b-adapt=0 -g 22"},
		{Name: "open-gop.ts", Video: clips.H264 + " -x264-params open-gop=1:b-adapt=0 -g 22", Extra: "-omit_video_pes_length 0"},
		{Name: "two-tracks.mp4", Audio: clips.AAC, Extra: "-map 0:v -map 1:a -map 0:v"},
		{Name: "two-tracks.ts", Audio: clips.AC3, Extra: "-map 0:v -map 1:a -map 0:v"},
		{Name: "pcm.mov", Audio: "-c:a adpcm_ima_qt", Extra: "-timecode 01:00:00:00"},
		{Name: "dash.mp4", Audio: clips.AAC, Extra: "-movflags +dash+separate_moof -frag_duration 300000"},
		{Name: "vp9.webm", Video: clips.VP9, Audio: clips.Opus},
		{Name: "alpha-in-block-groups.webm", Video: clips.VP8 + " -pix_fmt yuva420p -auto-alt-ref 0"},
		{Name: "xvid-packed.avi", Video: "-c:v libxvid -g 25 -bf 2 -q:v 4"},
	} {
		t.Run(spec.Name, func(t *testing.T) {
			t.Parallel()
			spec.Seconds = 2
			path := clips.Make(t, spec)
			m, share := agreeWithFFprobe(t, path)
			if share < 0.9 {
				t.Errorf("only %.1f%% of the non-key bytes are delta", 100*share)
			}
			if !strings.Contains(spec.Name, "open-gop") {
				checkGrowth(t, clips.Read(t, path), m)
			}
		})
	}
}

func splitFrames(m *Map) (n int64) {
	for _, g := range m.Window(Span{0, m.End}).Layout().Groups {
		n += int64(len(g.Frames))
	}
	return n
}

// checkGrowth scans a recording as it grows, and compares the maps with that of the whole.
func checkGrowth(t *testing.T, data []byte, whole *Map) {
	t.Helper()
	if whole.Container == "mp4" && whole.Bookmark == nil {
		return
	}
	isDelta := make([]bool, len(data))
	for _, s := range deltaOf(t, whole) {
		for i := range s.Len {
			isDelta[s.Off+i] = true
		}
	}
	var bookmark Bookmark
	var m *Map
	var end, split int64
	for _, percent := range []int{41, 41, 58, 59, 83, 100} {
		m = scanBytes(t, data[:len(data)*percent/100], bookmark)
		if m.Start != end || m.Reason != "" && bookmark != nil {
			t.Fatalf("at %d%%: started at %d, not %d, with reason %q", percent, m.Start, end, m.Reason)
		}
		if m.Reason != "" {
			continue
		}
		for _, s := range deltaOf(t, m) {
			if slices.Contains(isDelta[s.Off:s.End()], false) {
				t.Fatalf("at %d%%: %v is delta, but not in the whole file", percent, s)
			}
		}
		bookmark, end, split = m.Bookmark, m.End, split+splitFrames(m)
	}
	// Each stop may cost a track the frame that it cuts, and one whose end was not yet known.
	if m.Start == 0 || m.End != whole.End || m.Frames != whole.Frames || split < splitFrames(whole)-int64(8*len(m.tracks)) {
		t.Errorf("grown from %d to %d: %d frames, %d split; whole: %d, %d", m.Start, m.End, m.Frames, split, whole.Frames, splitFrames(whole))
	}
	if last := (Span{m.End - m.End/20, m.End / 20}); len(m.tracks) == 1 {
		got, want := m.Window(last).Layout().Groups, whole.Window(last).Layout().Groups
		if len(want) > 0 {
			g, w := got[len(got)-1], want[len(want)-1]
			if gf, wf := g.Frames[len(g.Frames)-1], w.Frames[len(w.Frames)-1]; gf.Time != wf.Time || g.Next != w.Next {
				t.Errorf("the last frame is at %d µs before index %d; in the whole file, %d and %d", gf.Time, g.Next, wf.Time, w.Next)
			}
		}
	}
}
