package classify

import (
	"bytes"

	"github.com/apprfs/apprfs/internal/video/bitstream"
)

// tsTable gathers the sections of a programme association or map table.
type tsTable struct {
	section, last []byte
	gathering     bool
}

// write takes a packet's payload, and hands on each sound section that differs from the one before.
func (t *tsTable) write(b []byte, start bool, read func(section []byte)) {
	if start {
		pointer := min(1+int(b[0]), len(b))
		t.write(b[1:pointer], false, read)
		t.section = t.section[:0]
		t.gathering = true
		b = b[pointer:]
	}
	if !t.gathering {
		return
	}
	const header, longest = 3, 1024
	for t.section = append(t.section, b...); len(t.section) >= header; {
		size := header + int(bigEndian(t.section[1:header])&0xfff)
		t.gathering = size <= longest
		if !t.gathering || size > len(t.section) {
			return
		}
		if s := t.section[:size]; !bytes.Equal(s, t.last) && size >= 12 && sectionCRC(s) == 0 {
			t.last = append(t.last[:0], s...)
			read(s)
		}
		t.section = t.section[:copy(t.section, t.section[size:])]
	}
}

// sectionCRC is MPEG's CRC-32, which hash/crc32 cannot give as it works in the other bit order.
func sectionCRC(b []byte) uint32 {
	sum := ^uint32(0)
	for _, c := range b {
		sum ^= uint32(c) << 24
		for range 8 {
			sum = sum<<1 ^ -(sum>>31)&0x04c11db7
		}
	}
	return sum
}

func (w *tsWalker) readSection(s []byte) {
	const association, programme = 0, 2
	c := &cursor{rest: s[8 : len(s)-4]}
	switch s[0] {
	case association:
		for len(c.rest) >= 4 {
			if number, pid := c.uint(2), c.uint(2)&0x1fff; number != 0 && w.pids[pid] == nil {
				w.pids[pid] = &tsPID{table: &tsTable{}}
			}
		}
	case programme:
		c.take(2)
		c.take(int(c.uint(2) & 0xfff))
		for len(c.rest) >= 5 {
			w.declare(c.uint(1), c.uint(2)&0x1fff)
			c.take(int(c.uint(2) & 0xfff))
		}
	}
}

// declare notes what a programme says that a packet id carries.
func (w *tsWalker) declare(kind, pid int64) {
	codec, video := bitstream.Unknown, true
	switch kind {
	case 0x01, 0x02:
		codec = bitstream.MPEG2
	case 0x10:
		codec = bitstream.MPEG4
	case 0x1b:
		codec = bitstream.H264
	case 0x24:
		codec = bitstream.HEVC
	case 0xdb: // H.264 with sample encryption
		w.excuse = reasonEncrypted
	case 0x21, 0x33, 0x42, 0xd1, 0xd2, 0xea: // JPEG 2000, VVC, AVS, Dirac, AVS2, VC-1
	default:
		video = false
	}
	known := w.pids[pid]
	switch {
	case known != nil && known.video != nil:
		if v := known.video; v.codec != codec {
			v.interrupt()
			v.codec, v.track.parser = codec, newParser(w.scan, bitstream.Config{Codec: codec})
			v.track.described.Setup = bitstream.Config{Codec: codec}
		}
	case known != nil && known.table != nil:
	case !video:
		w.pids[pid] = &tsPID{}
	default:
		if t := w.track(pid, bitstream.Config{Codec: codec}); t != nil {
			t.described.Stream = w.declared
			w.pids[pid] = &tsPID{video: w.addStream(t)}
		}
	}
	if known == nil {
		w.declared++
	}
}
