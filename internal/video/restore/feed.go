package restore

import (
	"encoding/binary"
	"io"
	"slices"
)

// A feed is a fragmented MP4 stream of one track: the simplest thing ffmpeg reads from a pipe that has both times of
// each packet. Its times are the frames' ranks, so the decoder never sees what the video's own container says.
type feed struct {
	w     io.Writer
	codec *codec
	count uint32
	first int64 // the rank of the first packet
}

// feedRate is the ticks, and so the frames, in a second of a feed.
const feedRate = 25

// feedLead is added to all ranks, so that no frame is shown before it is decoded, nor decoded at a negative time.
const feedLead = 4 * furthestMove

// feedInput is the arguments that read a feed from standard input, without decoding its start twice.
var feedInput = words("-probesize 32 -protocol_whitelist pipe -f mov -i pipe:0")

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

func (c *codec) feedHeader() []byte {
	const one = 1 << 16
	identity := u32(one, 0, 0, 0, one, 0, 0, 0, 1<<30)
	entry := box(c.fourcc, u32(0, 1, 0, 0, 0, 0, 0, 72*one, 72*one, 0), []byte{0, 1}, make([]byte, 32), []byte{0, 24, 255, 255})
	tables := box("stbl", box("stsd", u32(0, 1), entry),
		box("stts", u32(0, 0)), box("stsc", u32(0, 0)), box("stsz", u32(0, 0, 0)), box("stco", u32(0, 0)))
	return append(box("ftyp", []byte("iso5"), u32(0)), box("moov",
		box("mvhd", u32(0, 0, 0, feedRate, 0, one, 1<<24, 0, 0), identity, u32(0, 0, 0, 0, 0, 0, 2)),
		box("trak",
			box("tkhd", u32(3, 0, 0, 1, 0, 0, 0, 0, 0, 0), identity, u32(0, 0)),
			box("mdia", box("mdhd", u32(0, 0, 0, feedRate, 0, 0x55c4<<16)),
				box("hdlr", u32(0, 0), []byte("vide"), u32(0, 0, 0), []byte{0}), box("minf", tables))),
		box("mvex", box("trex", u32(0, 1, 1, 0, 0, 0))))...)
}

// write takes packets in decoding order. Some frames may be left out.
func (f *feed) write(p packet) error {
	const (
		baseIsFragment = 0x20000
		allRunFields   = 0xf01 // data offset; each sample's duration, size, flags and composition offset
		keyFlags       = 0x02000000
		deltaFlags     = 0x01010000
	)
	var head []byte
	if f.count == 0 {
		head, f.first = f.codec.feedHeader(), p.rank
	}
	dts, flags := f.first+int64(f.count), uint32(deltaFlags)
	f.count++
	if p.key {
		flags = keyFlags
	}
	moof := func(offset int) []byte {
		return box("moof", box("mfhd", u32(0, f.count)), box("traf",
			box("tfhd", u32(baseIsFragment, 1)),
			box("tfdt", u32(1<<24, uint32(dts>>32), uint32(dts))),
			box("trun", u32(allRunFields, 1, uint32(offset), 1, uint32(len(p.data)), flags, uint32(max(p.rank+feedLead-dts, 0))))))
	}
	if _, err := f.w.Write(slices.Concat(head, moof(len(moof(0))+8), u32(uint32(len(p.data)+8)), []byte("mdat"))); err != nil {
		return err
	}
	_, err := f.w.Write(p.data)
	return err
}

// feedOf returns a function that writes a whole feed.
func (c *codec) feedOf(packets []packet) func(io.Writer) error {
	return func(w io.Writer) error {
		f := feed{w: w, codec: c}
		for _, p := range packets {
			if err := f.write(p); err != nil {
				return err
			}
		}
		return nil
	}
}

// decode is the arguments that decode a feed to listed raw pictures, whatever errors it has. input is further options
// for the decoder, and filter may be "null".
func (c *codec) decode(input, filter string) []string {
	return slices.Concat(words("-copyts -max_error_rate 1 -threads %s -noautorotate %s %s", threads, c.decoding, input), feedInput,
		words("-map 0:0 -filter_threads 1 -vf %s -fps_mode passthrough -enc_time_base 1/%d -c:v rawvideo -threads 1", filter, feedRate), listed)
}
