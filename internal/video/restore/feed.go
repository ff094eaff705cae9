package restore

import (
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
)

// A feed is a fragmented MP4 stream of one track: the simplest thing ffmpeg reads from a pipe that has both times
// of each packet, in any time base, and the track's rotation.
type feed struct {
	w     io.Writer
	track *track
	count uint32
	held  packet // until the next one says how long it lasts
}

// lead is the seconds added to all times in a feed, as MP4 has no negative ones and a transport stream may.
const lead = 200_000

// feedInput is the arguments that read a feed from a descriptor. They need -copyts.
func feedInput(fd int) []string {
	return words("-itsoffset -%d -protocol_whitelist pipe -f mov -i pipe:%d", lead, fd)
}

func box(kind string, parts ...[]byte) []byte {
	b := append(make([]byte, 4), kind...)
	for _, p := range parts {
		b = append(b, p...)
	}
	binary.BigEndian.PutUint32(b, uint32(len(b)))
	return b
}

func u32(values ...uint32) []byte {
	var b []byte
	for _, v := range values {
		b = binary.BigEndian.AppendUint32(b, v)
	}
	return b
}

func (t *track) feedHeader() []byte {
	const one = 1 << 16
	identity := u32(one, 0, 0, 0, one, 0, 0, 0, 1<<30)
	matrix, scale := identity, uint32(t.base.den)
	entry := [][]byte{u32(0, 1, 0, 0, 0, 0, uint32(t.Width<<16|t.Height), 72*one, 72*one, 0), {0, 1}, make([]byte, 32), {0, 24, 255, 255}}
	if aspect := parseRatio(t.Aspect); aspect.num != 0 {
		entry = append(entry, box("pasp", u32(uint32(aspect.num), uint32(aspect.den))))
	}
	for _, d := range t.SideData {
		switch d.Type {
		case "Display Matrix":
			if m := parseMatrix(d.Matrix); len(m) == 9 {
				matrix = u32(m...)
			}
		case "Mastering display metadata":
			in := func(s string, unit float64) uint32 { return uint32(math.Round(parseRatio(s).float() * unit)) }
			xy := func(x, y string) uint32 { return in(x, 50000)<<16 | in(y, 50000) }
			entry = append(entry, box("mdcv", u32(xy(d.GreenX, d.GreenY), xy(d.BlueX, d.BlueY), xy(d.RedX, d.RedY),
				xy(d.WhiteX, d.WhiteY), in(d.MaxLuminance, 10000), in(d.MinLuminance, 10000))))
		case "Content light level metadata":
			entry = append(entry, box("clli", u32(uint32(d.MaxContent)<<16|uint32(d.MaxAverage))))
		}
	}
	tables := box("stbl", box("stsd", u32(0, 1), box(t.codec.fourcc, entry...)),
		box("stts", u32(0, 0)), box("stsc", u32(0, 0)), box("stsz", u32(0, 0, 0)), box("stco", u32(0, 0)))
	return append(box("ftyp", []byte("iso5"), u32(0)), box("moov",
		box("mvhd", u32(0, 0, 0, scale, 0, one, 1<<24, 0, 0), identity, u32(0, 0, 0, 0, 0, 0, 2)),
		box("trak",
			box("tkhd", u32(3, 0, 0, 1, 0, 0, 0, 0, 0, 0), matrix, u32(0, 0)),
			box("mdia", box("mdhd", u32(0, 0, 0, scale, 0, 0x55c4<<16)),
				box("hdlr", u32(0, 0), []byte("vide"), u32(0, 0, 0), []byte{0}), box("minf", tables))),
		box("mvex", box("trex", u32(0, 1, 1, 0, 0, 0))))...)
}

// parseMatrix reads ffprobe's rows of "offset: a b c".
func parseMatrix(s string) []uint32 {
	var m []uint32
	for _, field := range strings.Fields(s) {
		if v, err := strconv.ParseInt(field, 10, 32); err == nil {
			m = append(m, uint32(v))
		}
	}
	return m
}

// write takes packets in decoding order.
func (f *feed) write(p packet) error {
	var err error
	if f.count == 0 {
		_, err = f.w.Write(f.track.feedHeader())
	} else {
		p.dts = max(p.dts, f.held.dts+1)
		err = f.fragment(p.dts - f.held.dts)
	}
	f.held = p
	f.count++
	return err
}

// flush writes the last packet.
func (f *feed) flush() error {
	if f.count == 0 {
		return nil
	}
	if f.held.length == 0 {
		return f.fragment(f.track.step())
	}
	return f.fragment(f.held.length)
}

func (f *feed) fragment(length tick) error {
	const (
		baseIsFragment = 0x20000
		allRunFields   = 0xf01 // data offset; each sample's duration, size, flags and composition offset
		keyFlags       = 0x02000000
		deltaFlags     = 0x01010000
	)
	p, base := f.held, f.track.base
	dts, delay := int64(p.dts)*base.num+lead*base.den, int64(max(p.pts-p.dts, 0))*base.num
	if dts < 0 || delay > math.MaxInt32 {
		return fmt.Errorf("%w: a frame's times (%d, %d) are out of range", ErrUnsupported, p.dts, p.pts)
	}
	flags := uint32(deltaFlags)
	if p.key {
		flags = keyFlags
	}
	moof := func(offset int) []byte {
		return box("moof", box("mfhd", u32(0, f.count)), box("traf",
			box("tfhd", u32(baseIsFragment, 1)),
			box("tfdt", u32(1<<24, uint32(dts>>32), uint32(dts))),
			box("trun", u32(allRunFields, 1, uint32(offset), uint32(min(int64(length)*base.num, math.MaxInt32)), uint32(len(p.data)), flags, uint32(delay)))))
	}
	head := append(moof(len(moof(0))+8), u32(uint32(len(p.data)+8))...)
	if _, err := f.w.Write(append(head, "mdat"...)); err != nil {
		return err
	}
	_, err := f.w.Write(p.data)
	return err
}

// feedOf returns a function that writes a whole feed.
func (t *track) feedOf(packets []packet) func(io.Writer) error {
	return func(w io.Writer) error {
		f := feed{w: w, track: t}
		for _, p := range packets {
			if err := f.write(p); err != nil {
				return err
			}
		}
		return f.flush()
	}
}

// decoding is the arguments that decode a feed on standard input to listed raw pictures, whatever errors it has.
// The range is declared the same on both sides, so that samples are never rescaled.
func (t *track) decoding(width, height int, pixFmt, filters string) []string {
	args := append(words("-copyts -max_error_rate 1 -threads %s -noautorotate", threads), feedInput(0)...)
	args = append(args, words("-map 0:0 -filter_threads 1 -vf %sscale=%d:%d:flags=lanczos:in_range=tv:out_range=tv,format=%s",
		filters, width, height, pixFmt)...)
	return append(append(args, words("-fps_mode passthrough -enc_time_base %s -c:v rawvideo -threads 1", t.base)...), listed...)
}
