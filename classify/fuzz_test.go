package classify

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// checkAny scans any bytes, whole and as they grow. deltaOf checks that the windows divide them soundly.
func checkAny(t testing.TB, data []byte) {
	m := scanBytes(t, data, nil)
	if m.Start != 0 || m.End < 0 || m.End > int64(len(data)) {
		t.Fatalf("a map of [%d, %d) for %d bytes", m.Start, m.End, len(data))
	}
	deltaOf(t, m)
	err := Samples(bytes.NewReader(data), int64(len(data)), nil, func(s framemap.Sample) bool {
		if s.Off < 0 || s.Off > s.End || s.End > int64(len(data)) {
			t.Fatalf("a sample at %v of %d bytes", s.Range, len(data))
		}
		return true
	})
	if err != nil {
		t.Fatal(err)
	}
	if got, err := follow(data, 1+len(data)/8, 64<<20); err == nil {
		got.agree(t, m)
	}
	deltaOf(t, scanBytes(t, data, scanBytes(t, data[:len(data)*2/3], nil).Bookmark))
}

func FuzzScan(f *testing.F) {
	for _, build := range films {
		f.Add(build(9, 201).bytes())
	}
	for _, data := range clips.Seeds(f) {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) { checkAny(t, data) })
}

// fuzzWalker keeps a clip's first bytes, so that every input reaches its walker.
func fuzzWalker(f *testing.F, path string, keep int) {
	data := clips.Read(f, path)
	f.Add(data[keep:])
	f.Fuzz(func(t *testing.T, rest []byte) { checkAny(t, slices.Concat(data[:keep], rest)) })
}

func tiny(f *testing.F, name, video, audio string) string {
	return clips.Make(f, clips.Spec{Name: name, Seconds: 0.32, Size: "128x64", Video: video, Audio: audio})
}

func FuzzFLV(f *testing.F) { fuzzWalker(f, tiny(f, "a.flv", "", clips.AAC), 13) }

func FuzzProgramStream(f *testing.F) { fuzzWalker(f, tiny(f, "a.vob", clips.MPEG2, clips.AC3), 20) }

func FuzzSystemStream(f *testing.F) { fuzzWalker(f, tiny(f, "a.mpg", clips.MPEG2, ""), 18) }

func FuzzStrippedMatroska(f *testing.F) {
	fuzzWalker(f, clips.Stripped(f, tiny(f, "a.mp4", "", ""), 1), 4)
}

// FuzzBookmark mends the checksum, to reach the fields behind it.
func FuzzBookmark(f *testing.F) {
	var files [][]byte
	for _, container := range []string{"matroska", "mpegts", "avi", "h264"} {
		data := films[container](60, 401).bytes()
		b := scanBytes(f, data[:len(data)/2], nil).Bookmark
		f.Add(uint8(len(files)), []byte(b[:len(b)-crc32.Size]))
		files = append(files, data)
	}
	f.Fuzz(func(t *testing.T, file uint8, b []byte) {
		b = binary.LittleEndian.AppendUint32(bytes.Clone(b), crc32.ChecksumIEEE(b))
		deltaOf(t, scanBytes(t, files[int(file)%len(files)], b))
	})
}

func TestCorruptFilesMapSoundly(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(5, 5))
	for _, seed := range clips.Seeds(t) {
		for range 300 {
			data := bytes.Clone(seed)
			for range 1 + random.IntN(8) {
				data[random.IntN(len(data))] = [...]byte{0, 1, 0x7f, 0xff, byte(random.Uint32())}[random.IntN(5)]
			}
			checkAny(t, data)
		}
	}
}
