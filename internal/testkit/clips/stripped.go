package clips

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"slices"
	"testing"
)

// Stripped returns the H.264 or MPEG-4 of an MP4 file as Matroska with header stripping, as mkvmerge wrote it up to 2012: each
// frame lacks its first bytes, which must be the same in all.
func Stripped(t testing.TB, mp4 string, n int) string {
	t.Helper()
	var report struct {
		Streams []struct{ Width, Height int }
		Packets []struct {
			Packet
			Time float64 `json:"pts_time,string"`
		}
	}
	if err := json.Unmarshal(FFprobe(t, "-of", "json", "-select_streams", "v", "-show_streams", "-show_packets", mp4), &report); err != nil {
		t.Fatal(err)
	}
	element := func(id string, parts ...[]byte) []byte {
		body := slices.Concat(parts...)
		return append(binary.BigEndian.AppendUint64([]byte(id), 1<<56|uint64(len(body))), body...)
	}
	number := func(id string, v int) []byte { return element(id, binary.BigEndian.AppendUint32(nil, uint32(v))) }
	data := Read(t, mp4)
	codec := element("\x86", []byte("V_MPEG4/ISO/ASP"))
	if at := bytes.LastIndex(data, []byte("avcC")); at >= 0 {
		codec = append(element("\x86", []byte("V_MPEG4/ISO/AVC")), element("\x63\xa2", data[at+4:][:binary.BigEndian.Uint32(data[at-4:])-8])...)
	}
	tracks := element("\x16\x54\xae\x6b", element("\xae", number("\xd7", 1), number("\x73\xc5", 1), number("\x83", 1),
		codec, number("\x23\xe3\x83", 40e6),
		element("\xe0", number("\xb0", report.Streams[0].Width), number("\xba", report.Streams[0].Height)),
		element("\x6d\x80", element("\x62\x40", element("\x50\x34", number("\x42\x54", 3), element("\x42\x55", data[report.Packets[0].Pos:][:n]))))))
	blocks := [][]byte{number("\xe7", 0)}
	for _, p := range report.Packets {
		head := binary.BigEndian.AppendUint16([]byte{0x81}, uint16(p.Time*1000+0.5))
		flags := map[bool]byte{false: 0x80}[p.NonKeyVideo()]
		blocks = append(blocks, element("\xa3", head, []byte{flags}, data[p.Pos:][n:p.Size]))
	}
	return Write(t, "stripped.mkv", slices.Concat(
		element("\x1a\x45\xdf\xa3", element("\x42\x82", []byte("matroska")), number("\x42\x87", 2), number("\x42\x85", 2)),
		element("\x18\x53\x80\x67", element("\x15\x49\xa9\x66", number("\x2a\xd7\xb1", 1e6)), tracks, element("\x1f\x43\xb6\x75", blocks...))))
}
