package classify

import (
	"archive/tar"
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func wantReason(t *testing.T, data []byte, reason string) {
	t.Helper()
	m := scanBytes(t, data, nil)
	if m.Reason != reason || len(deltaOf(t, m)) > 0 {
		t.Errorf("reason %q with %d delta bytes; want %q", m.Reason, m.DeltaBytes, reason)
	}
}

func TestEncodedClipsThatStayCold(t *testing.T) {
	t.Parallel()
	const key = "000102030405060708090a0b0c0d0e0f"
	for _, c := range []struct {
		reason string
		clips.Spec
	}{
		{reasonPhoto, clips.Spec{Name: "animated.avif", Video: clips.AV1}},
		{reasonNoTrack, clips.Spec{Name: "sound.m4a", Video: "-vn", Audio: clips.AAC}},
		{reasonNoTrack, clips.Spec{Name: "sound.mka", Video: "-vn", Audio: clips.AC3}},
		{reasonNoTrack, clips.Spec{Name: "sound.ts", Video: "-vn", Audio: clips.AC3}},
		{reasonEncrypted, clips.Spec{Name: "cenc.mp4", Extra: "-encryption_scheme cenc-aes-ctr -encryption_key " + key + " -encryption_kid " + key}},
		{reasonCodec, clips.Spec{Name: "prores.mov", Video: "-c:v prores"}},
		{reasonCodec, clips.Spec{Name: "divx3.avi", Video: "-c:v msmpeg4"}},
		{reasonCodec, clips.Spec{Name: "mpeg1.ts", Video: "-c:v mpeg1video"}},
		{reasonCodec, clips.Spec{Name: "mpeg1.mpg", Video: "-c:v mpeg1video"}},
		{reasonCodec, clips.Spec{Name: "sorenson.flv", Video: "-c:v flv"}},
		{reasonNoTrack, clips.Spec{Name: "sound.flv", Video: "-vn", Audio: clips.AAC}},
		{reasonNoTrack, clips.Spec{Name: "sound.vob", Video: "-vn", Audio: clips.AC3}},
		{reasonNoTrack, clips.Spec{Name: "sound.wma", Video: "-vn", Audio: "-c:a wmav2"}},
		{reasonContainer, clips.Spec{Name: "a.wmv", Video: "-c:v wmv2"}},
		{reasonContainer, clips.Spec{Name: "a.ogv", Video: "-c:v libtheora"}},
		{reasonContainer, clips.Spec{Name: "a.rm", Video: "-c:v rv10"}},
		{reasonContainer, clips.Spec{Name: "a.mxf", Video: clips.MPEG2}},
		{reasonContainer, clips.Spec{Name: "a.m2v", Video: clips.MPEG2}},
		{reasonContainer, clips.Spec{Name: "a.ivf", Video: clips.VP8}},
		{reasonAllIntra, clips.Spec{Name: "intra.mp4", Video: clips.H264 + " -g 1"}},
		{reasonNoKeys, clips.Spec{Name: "one-key.mkv", Seconds: 25, Video: clips.H264 + " -g 9999"}},
		{reasonNoKeys, clips.Spec{Name: "refresh.ts", Seconds: 3, Video: clips.H264 + " -intra-refresh 1"}},
		{reasonSmallGain, clips.Spec{Name: "mostly-sound.mov", Audio: "-c:a pcm_s32le"}},
	} {
		t.Run(c.Name, func(t *testing.T) {
			t.Parallel()
			c.Size, c.Seconds = "96x64", max(c.Seconds, 1)
			wantReason(t, clips.Read(t, clips.Make(t, c.Spec)), c.reason)
		})
	}
}

func edited(data []byte, at int, with []byte) []byte {
	data = bytes.Clone(data)
	copy(data[at:], with)
	return data
}

func TestFlawedFilesStayCold(t *testing.T) {
	mp4, ts := mp4Film(100, 2001).bytes(), tsFilm(100, 10).bytes()
	moov, offsets, sizes := bytes.LastIndex(mp4, []byte("moov"))-4, bytes.LastIndex(mp4, []byte("co64"))+12, bytes.LastIndex(mp4, []byte("stsz"))+12
	scrambled := bytes.Clone(ts)
	for at := 2 * tsPacket; at < len(ts); at += tsPacket {
		scrambled[at+3] |= 0x80
	}
	for name, c := range map[string]struct {
		data   []byte
		reason string
	}{
		"empty":              {nil, reasonNotVideo},
		"noise":              {noise, reasonNotVideo},
		"text":               {[]byte("The free lunch is over."), reasonNotVideo},
		"disk image":         {slices.Concat(make([]byte, 32<<10), mp4), reasonNotVideo},
		"HEIC":               {edited(mp4, 8, []byte("heic")), reasonPhoto},
		"CR3":                {edited(mp4, 8, []byte("crx ")), reasonPhoto},
		"no index":           {mp4[:moov], reasonNoIndex},
		"half an index":      {mp4[:moov+100], reasonNoIndex},
		"sample outside":     {edited(mp4, offsets+8*99, be32(1)), reasonCutOff},
		"sample in index":    {edited(mp4, offsets+8*99, be32(0, moov-1000)), reasonBadIndex},
		"samples overlap":    {edited(mp4, offsets+8*5, mp4[offsets+8*4:][:8]), reasonOverlap},
		"too many samples":   {edited(mp4, sizes, be32(1<<31-1)), reasonBadIndex},
		"zeros for samples":  {edited(mp4, 50000, make([]byte, page)), reasonBadSamples},
		"scrambled":          {scrambled, reasonEncrypted},
		"encrypted Matroska": {matroskaFilm(99, 2001, ebml(idEncodings, ebml(idEncoding, ebml(idEncryption)))).bytes(), reasonEncrypted},
		"zlib":               {matroskaFilm(99, 2001, ebml(idEncodings, ebml(idEncoding))).bytes(), reasonPacked},
	} {
		t.Run(name, func(t *testing.T) { wantReason(t, c.data, c.reason) })
	}
}

func TestCutOffMP4WithItsIndexFirstStaysCold(t *testing.T) {
	t.Parallel()
	data := clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 1, Audio: clips.AAC, Extra: "-movflags +faststart"}))
	wantReason(t, data[:len(data)-1], reasonCutOff)
}

func TestArchivesAndDownloadsStayCold(t *testing.T) {
	for container, build := range films {
		t.Run(container, func(t *testing.T) {
			data := build(300, 2001).bytes()
			var archive bytes.Buffer
			w := tar.NewWriter(&archive)
			err := w.WriteHeader(&tar.Header{Name: "film", Size: int64(len(data))})
			if _, errWrite := w.Write(data); errors.Join(err, errWrite, w.Close()) != nil {
				t.Fatal("cannot make the archive")
			}
			wantReason(t, archive.Bytes(), reasonNotVideo)
			for _, missing := range []int{4 * page, 32 * page} {
				wantReason(t, edited(data, 64*page, make([]byte, missing)), map[bool]string{true: reasonBadSamples, false: reasonHoles}[container == "mp4"])
			}
		})
	}
}

func TestRecordingCutOffBeforeZeros(t *testing.T) {
	for _, container := range []string{"matroska", "mpegts", "h264"} {
		data := films[container](300, 2001).bytes()
		const cut = 100 * page
		m := scanBytes(t, edited(data, cut, make([]byte, len(data))), nil)
		if m.Reason != "" || m.End < cut-7000 || m.End > cut+7000 || m.DeltaBytes < cut*8/10 {
			t.Errorf("%s: reason %q; proven up to %d of %d, with %d delta bytes", container, m.Reason, m.End, cut, m.DeltaBytes)
		}
	}
}

func TestFilesThatOnlyLookLikeVideosHaveNoDelta(t *testing.T) {
	t.Parallel()
	for _, spec := range []clips.Spec{{Name: "a.flv"}, {Name: "a.vob", Video: clips.MPEG2}, {Name: "a.mpg", Video: clips.MPEG2}} {
		spec.Seconds = 1
		head := clips.Read(t, clips.Make(t, spec))[:2048]
		for _, body := range [][]byte{noise, bytes.Repeat([]byte("text\n"), 9999), bytes.Repeat(head[:32], 999)} {
			if m := scanBytes(t, slices.Concat(head, body), nil); m.Container == "" || m.Reason == "" || m.DeltaBytes > 0 {
				t.Errorf("%s: %q with reason %q and %d delta bytes", spec.Name, m.Container, m.Reason, m.DeltaBytes)
			}
		}
	}
}

func TestScrambledDVDStaysCold(t *testing.T) {
	t.Parallel()
	data := clips.Read(t, clips.Make(t, clips.Spec{Name: "a.vob", Seconds: 1, Video: clips.MPEG2}))
	at := bytes.LastIndex(data, []byte{0, 0, 1, psFirstVideo}) + 6
	wantReason(t, edited(data, at, []byte{data[at] | 0x10}), reasonEncrypted)
}

func TestTransportStreamGlitches(t *testing.T) {
	data := tsFilm(300, 10).bytes()
	m := scanBytes(t, slices.Concat(data[100:tsPacket], data[:200000], data[200050:]), nil)
	if m.Reason != "" || m.Frames != 300 || splitFrames(m) < 290 {
		t.Errorf("reason %q; %d of %d frames split", m.Reason, splitFrames(m), m.Frames)
	}
}

func TestMatroskaTracksBehindTheClusters(t *testing.T) {
	f := matroskaFilm(99, 2001)
	start, tracks, clusters := slices.Concat(f.parts[:3]...), f.parts[3], slices.Concat(f.parts[4:]...)
	seekHead := func(at int) []byte {
		return ebml(idSeekHead, ebml(idSeek, ebml(idSeekID, be32(idTracks)), ebml(idSeekPosition, be32(at))))
	}
	m := scanBytes(t, slices.Concat(start, seekHead(len(seekHead(0))+len(clusters)), clusters, tracks), nil)
	if m.Reason != "" || splitFrames(m) != int64(len(f.delta)) {
		t.Errorf("reason %q; %d of %d frames split", m.Reason, splitFrames(m), len(f.delta))
	}
}

func TestFlagsAloneMakeNoDelta(t *testing.T) {
	// No block of this film is flagged as a key frame, and all are.
	data := bytes.ReplaceAll(matroskaFilm(99, 2001).bytes(), []byte(pHeader), []byte(idrHeader[:len(pHeader)]))
	wantReason(t, data, reasonAllIntra)
}

type failingReader struct {
	*film
	left int
}

var errDisk = errors.New("disk failed")

func (r *failingReader) ReadAt(p []byte, off int64) (int, error) {
	if r.left--; r.left == -1 {
		return 0, errDisk
	}
	return r.film.ReadAt(p, off)
}

func TestEveryReadErrorIsReturned(t *testing.T) {
	for container, build := range films {
		f := build(150, 2001)
		for n := 0; ; n++ {
			r := &failingReader{f, n}
			m, err := Scan(r, f.size(), nil)
			if r.left >= 0 {
				break
			}
			if m != nil || !errors.Is(err, errDisk) {
				t.Fatalf("%s: read %d failed, and Scan returned %v", container, n, err)
			}
		}
	}
}

func TestOtherFilesCostOneSmallRead(t *testing.T) {
	f := &film{}
	f.add(noise)
	if f.scan(t, f.size(), nil); f.read != SniffLen || Sniff(noise) {
		t.Errorf("read %d bytes", f.read)
	}
}
