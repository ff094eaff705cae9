package remux

import (
	"bytes"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

const (
	psPack, psPadding = 0xba, 0xbe
	// psSector is the size of a DVD's packs, and of those that are written here.
	psSector = 2048
)

// psUnit is a pack's header, or a packet.
type psUnit struct {
	id       byte
	off, end int64
}

// writePS packs the edited tracks anew, each sample after the packet in which it began. Frames and packets seldom start
// together here, so none of the old packets could stay.
func writePS(o *output, all *edits) {
	var header []byte // of the last pack
	for off := int64(0); off < o.src.Size() && o.err == nil; {
		units := readPack(o, off)
		if len(units) == 0 {
			const reach = 4096
			skip := bytes.Index(o.peek(off+1, reach+3), []byte{0, 0, 1, psPack})
			if skip < 0 {
				skip = reach
			}
			off += 1 + int64(skip)
			continue
		}
		o.copyTo(off)
		if units[0].id == psPack {
			header = bytes.Clone(o.peek(off, int(units[0].end-off)))
		}
		off = units[len(units)-1].end
		edited := func(u psUnit) bool { return all.track(int64(u.id)) != nil }
		other := func(u psUnit) bool { return !edited(u) && u.id != psPack && u.id != psPadding }
		if slices.ContainsFunc(units, edited) && !slices.ContainsFunc(units, other) {
			o.read, units = off, nil
		}
		for _, u := range units {
			// Players number the streams as they meet them.
			if other(u) {
				for e := range all.before(u.off) {
					writePacks(o, header, e)
				}
			}
			if edited(u) {
				o.write(psPad(int(u.end - u.off)))
				o.read = u.end
			}
			o.copyTo(u.end)
		}
		for e := range all.before(off) {
			writePacks(o, header, e)
		}
	}
}

// readPack returns the whole units from off up to the next pack or end code.
func readPack(o *output, off int64) (units []psUnit) {
	const most = 256
	for len(units) < most {
		head := o.peek(off, framemap.ProgramHeader)
		end := off + int64(framemap.ProgramUnit(head))
		if end == off || end > o.src.Size() || len(units) > 0 && head[3] <= psPack {
			break
		}
		units = append(units, psUnit{head[3], off, end})
		off = end
	}
	return units
}

func psPad(size int) []byte {
	return slices.Concat([]byte{0, 0, 1, psPadding}, bigEndian(int64(size-6), 2), bytes.Repeat([]byte{0xff}, size-6))
}

func writePacks(o *output, pack []byte, e *Edit) {
	const mpeg1Pack, leastPadding = 12, 8
	id := byte(e.Slot.Track.ID)
	header := func(starts *Edit, stuffing int) []byte {
		if len(pack) != mpeg1Pack {
			return pesHeader(id, starts, stuffing)
		}
		stamps := pesStamps(starts)
		if stamps == nil {
			stamps = []byte{0x0f}
		}
		return slices.Concat([]byte{0, 0, 1, id, 0, 0}, bytes.Repeat([]byte{0xff}, stuffing), stamps)
	}
	for rest, starts := e.Data, e; len(rest) > 0; starts = nil {
		packet := header(starts, 0)
		room := psSector - len(pack) - len(packet)
		n := min(room, len(rest))
		var padding []byte
		if room-n >= leastPadding {
			padding = psPad(room - n)
		} else {
			packet = header(starts, room-n)
		}
		o.put(packet[4:6], int64(len(packet)-6+n))
		for _, part := range [][]byte{pack, packet, rest[:n], padding} {
			o.write(part)
		}
		rest = rest[n:]
	}
}
