package clips

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"time"
)

// Packet is a packet as ffprobe reports it.
type Packet struct {
	Stream int    `json:"stream_index"`
	Type   string `json:"codec_type"`
	Pos    int64  `json:"pos,string"`
	Size   int64  `json:"size,string"`
	Flags  string `json:"flags"`
	Hash   string `json:"data_hash"` // "CRC32:" and eight hex digits
}

// NonKeyVideo reports whether the packet holds a video frame that is not a key frame.
func (p Packet) NonKeyVideo() bool { return p.Type == "video" && !strings.Contains(p.Flags, "K") }

// Packets lists a file's packets, also those that an edit list leaves out.
func Packets(t testing.TB, path string) []Packet {
	t.Helper()
	out, _ := run(t, "ffprobe", []string{
		"-ignore_editlist", "1", "-show_data_hash", "CRC32", "-of", "json",
		"-show_entries", "packet=stream_index,codec_type,pos,size,flags,data_hash", path,
	})
	var report struct{ Packets []Packet }
	if err := json.Unmarshal(out, &report); err != nil {
		t.Fatalf("ffprobe %s: %v", path, err)
	}
	return report.Packets
}

// Frame is a decoded picture, or a packet of sound.
type Frame struct {
	Time time.Duration // from the start of playback
	Hash string
}

// Playback is what ffmpeg makes of a file.
type Playback struct {
	Video, Audio [][]Frame // by track
	Messages     string    // at the error level
}

// Play decodes a file's video, and copies its sound, to the end. options go before the input, such
// as "-xerror" or "-ss", "2".
func Play(t testing.TB, path string, options ...string) Playback {
	t.Helper()
	args := append([]string{"-threads", "1"}, options...)
	args = append(args, "-i", path)
	args = append(args, strings.Fields("-map 0:v -map 0:a? -c:a copy -vsync passthrough -enc_time_base:v 1:90000 -f framecrc -")...)
	out, messages := FFmpeg(t, args...)
	var streams [][]Frame
	var ticks []float64
	videos := 0
	for line := range strings.Lines(string(out)) {
		f := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(" ,:/\n", r) })
		number := func(i int) float64 {
			v, err := strconv.ParseFloat(f[i], 64)
			if err != nil {
				t.Fatalf("ffmpeg's line %q: %v", line, err)
			}
			return v
		}
		switch {
		case f[0] == "#tb":
			streams, ticks = append(streams, nil), append(ticks, number(2)/number(3)*float64(time.Second))
		case f[0] == "#media_type" && f[2] == "video":
			videos++
		case line[0] != '#':
			i := int(number(0))
			streams[i] = append(streams[i], Frame{time.Duration(number(2) * ticks[i]), f[5]})
		}
	}
	return Playback{streams[:videos], streams[videos:], messages}
}
