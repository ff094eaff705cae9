package framemap

import (
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

// pinned is disk format, and the example in docs/video.md.
const pinned = `01 e807 d00f
	01  01 04 02 026701 0168
	01  00 8407 32 8092f401 02
	    61 ffafea01 c0b802 c0b802 01  01 00 ac02 00  01 00 07 a502 00 63
	    02 fff004 c0b802 00 02 00 ac02  02 14 64 00 04 b801 02 04  02 00 06 5e 00 28 04 06 9e04 00 3b`

var example = &Window{
	Off: 1000, Len: 2000,
	Configs: []bitstream.Config{{Codec: bitstream.H264, LengthSize: 4, Sets: [][]byte{{0x67, 1}, {0x68}}}},
	Groups: []Group{{Start: 900, Next: 50, End: 2000000, Frames: []Frame{
		{
			Index: 1, Time: 80000, Duration: 40000, Lead: 40000, Reference: true,
			Runs: []Run{{Off: 900, Len: 300, Count: 1}}, Units: []Unit{{Len: 300, Keep: 7, Blocks: 99}},
		},
		{
			Index: 2, Time: 40000, Duration: 40000, Anchor: Range{900, 1200},
			Runs:  []Run{{Off: 1220, Len: 100, Count: 1}, {Off: 1324, Len: 184, Count: 3, Stride: 188}},
			Units: []Unit{{Len: 100, Keep: 6, Blocks: 40}, {Off: 104, Len: 548, Keep: 6, Blocks: 59}},
		},
	}}},
}

func TestPinnedEncoding(t *testing.T) {
	want := strings.Join(strings.Fields(pinned), "")
	stored := example.Encode()
	if got := hex.EncodeToString(stored); got != want {
		t.Fatalf("got  %s\nwant %s", got, want)
	}
	if w, err := Parse(stored); err != nil || !reflect.DeepEqual(w, example) {
		t.Errorf("parsed as %+v, %v", w, err)
	}
	for n := range stored {
		if _, err := Parse(stored[:n]); err == nil {
			t.Errorf("the first %d bytes parse", n)
		}
	}
	stored[0] = version + 1
	if _, err := Parse(stored); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a later version gives %v", err)
	}
}
