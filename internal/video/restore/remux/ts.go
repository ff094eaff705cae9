package remux

import (
	"bytes"
	"slices"
)

const tsPacket, tsSync = 188, 0x47

// tsTrack is a packet id whose samples are edited.
type tsTrack struct {
	*cursor
	streamID byte
	// rewriting means that the sample in progress has been written anew, so its old packets are dropped.
	rewriting bool
	// count is the last packet's continuity counter, and ahead what is added to the old ones.
	count, ahead byte
	started      bool
}

// writeTS gives each changed sample a PES packet of its own, where its old one began. So it does to those that share
// a PES packet, changed or not.
func writeTS(o *output, all *edits) {
	if all.peek() == nil {
		return
	}
	off := all.peek().Slot.Packet
	tracks := map[int64]*tsTrack{}
	for _, c := range all.tracks {
		tracks[c.id] = &tsTrack{cursor: c}
		if c.head != nil {
			off = min(off, c.head.Slot.Packet)
		}
	}
	// Blu-ray puts four bytes of time before each packet.
	prefix := int64(0)
	if off >= 4 && !syncs(o, off, tsPacket) && syncs(o, off, tsPacket+4) {
		prefix = 4
	}
	stride := tsPacket + prefix
	for lost := false; ; {
		p := o.peek(off, tsPacket)
		if len(p) < tsPacket {
			return
		}
		sync, t := p[0] == tsSync, tracks[number(p[1:3])&0x1fff]
		if lost = !sync || lost && !syncs(o, off, stride); lost {
			off++
			continue
		}
		if t != nil {
			o.copyTo(off - prefix)
			var whole [tsPacket + 4]byte
			copy(whole[:], o.peek(off-prefix, int(stride)))
			t.packet(o, all, whole[:prefix], whole[prefix:stride], off)
			o.read = off + tsPacket
		}
		off += stride
	}
}

// syncs reports whether packets lie that far apart from off on.
func syncs(o *output, off, stride int64) bool {
	const run = 5
	b := o.peek(off, int(run*stride))
	for at := 0; at < len(b); at += int(stride) {
		if b[at] != tsSync {
			return false
		}
	}
	return true
}

func (t *tsTrack) packet(o *output, all *edits, prefix, p []byte, off int64) {
	const startsPES, hasField, randomAccess = 0x40, 0x20, 0x40
	var field []byte
	payload := p[4:]
	if p[3]&hasField != 0 {
		field = p[5:min(5+int(p[4]), tsPacket)]
		payload = p[5+len(field):]
	}
	if p[1]&startsPES != 0 && len(payload) > 3 {
		t.streamID = payload[3]
	}
	if !t.started {
		t.started, t.count = true, p[3]-1
	}
	var fresh []*Edit
	for e := t.head; e != nil && (e.Slot.Off < off+tsPacket || !e.Slot.Shared && e.Slot.Packet <= off); e = t.head {
		all.advance(t.cursor)
		was := t.rewriting
		t.rewriting = e.Changed || e.Slot.Shared || t.head != nil && t.head.Slot.Shared
		if t.rewriting {
			fresh = append(fresh, e)
		} else if was {
			t.ahead = t.count + 1 - p[3]
		}
	}
	if !t.rewriting {
		t.count = p[3] + t.ahead
		p[3] = p[3]&0xf0 | t.count&0x0f
		o.write(prefix)
		o.write(p)
		return
	}
	// The clock and the like go on in a packet with no payload.
	if len(field) > 0 && field[0]&^randomAccess != 0 {
		field[0] &^= randomAccess
		t.write(o, prefix, 0, field, nil)
	}
	for _, e := range fresh {
		if len(e.Data) == 0 {
			continue
		}
		rest, start, field := slices.Concat(pesHeader(t.streamID, e, 0), e.Data), byte(startsPES), []byte(nil)
		if e.key() {
			field = []byte{randomAccess}
		}
		for ; len(rest) > 0; start, field = 0, nil {
			rest = rest[t.write(o, prefix, start, field, rest):]
		}
	}
}

// write writes one packet with that adaptation field, and returns how much of the payload it took.
func (t *tsTrack) write(o *output, prefix []byte, start byte, field, payload []byte) int {
	const body, hasField, hasPayload = tsPacket - 4, 0x20, 0x10
	n, control := min(len(payload), body), byte(0)
	if field != nil {
		n = min(n, body-1-len(field))
	}
	if n > 0 {
		t.count++
		control = hasPayload
	}
	var adaptation []byte
	if n < body {
		control |= hasField
		adaptation = bytes.Repeat([]byte{0xff}, body-n)
		copy(adaptation, []byte{byte(body - n - 1), 0})
		copy(adaptation[1:], field)
	}
	for _, part := range [][]byte{prefix, {tsSync, start | byte(t.id>>8), byte(t.id), control | t.count&0x0f}, adaptation, payload[:n]} {
		o.write(part)
	}
	return n
}

// pesHeader returns that of a packet with no stated length, which starts e's sample. e is nil for one that goes on.
func pesHeader(streamID byte, e *Edit, stuffing int) []byte {
	stamps := pesStamps(e)
	header := []byte{0, 0, 1, streamID, 0, 0, 0x80, 0, byte(len(stamps) + stuffing)}
	if len(stamps) > 0 {
		header[7] = stamps[0] >> 4 << 6
	}
	return slices.Concat(header, stamps, bytes.Repeat([]byte{0xff}, stuffing))
}

func pesStamps(e *Edit) []byte {
	stamp := func(kind byte, v int64) []byte {
		return []byte{kind<<4 | byte(v>>29)&0x0e | 1, byte(v >> 22), byte(v>>14) | 1, byte(v >> 7), byte(v<<1) | 1}
	}
	switch {
	case e == nil || !e.Timed:
		return nil
	case e.PTS == e.DTS:
		return stamp(2, e.PTS)
	}
	return append(stamp(3, e.PTS), stamp(1, e.DTS)...)
}
