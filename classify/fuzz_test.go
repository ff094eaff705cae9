package classify

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/rand/v2"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

// checkAny scans any bytes, whole and as they grow. deltaOf checks that the windows divide them soundly.
func checkAny(t testing.TB, data []byte) {
	m := scanBytes(t, data, nil)
	if m.Start != 0 || m.End < 0 || m.End > int64(len(data)) {
		t.Fatalf("a map of [%d, %d) for %d bytes", m.Start, m.End, len(data))
	}
	deltaOf(t, m)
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
