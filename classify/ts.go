package classify

import "github.com/apprfs/apprfs/internal/video/bitstream"

const (
	tsPacket = 188
	tsSync   = 0x47
	// tsRun is how many sync bytes in a row show where packets lie.
	tsRun = 5
	// maxGlitch is how far a lost sync is searched for.
	maxGlitch = 32 << 10
	tsRate    = 90000
	// maxJump is the largest step of a stream's clock that is not taken for a splice.
	maxJump = 30 * tsRate
	// maxReread bounds how far a resumed scan goes back for a stream that has stopped.
	maxReread = 64 << 20
)

// findSync returns the first position before limit from which sync bytes repeat, or -1.
func findSync(b []byte, stride, limit int) int {
	for at := 0; at < limit && at+(tsRun-1)*stride < len(b); at++ {
		n := 0
		for n < tsRun && b[at+n*stride] == tsSync {
			n++
		}
		if n == tsRun {
			return at
		}
	}
	return -1
}

// tsLayout finds the first packet, and the distance between packets: Blu-ray and AVCHD put four bytes
// of time before each. A recording may begin in the middle of one.
func tsLayout(head []byte) (first, stride int) {
	for _, stride := range []int{tsPacket, tsPacket + 4} {
		if at := findSync(head, stride, stride); at >= 0 {
			// A slowly changing time can look like a sync byte, just before the real one.
			if stride > tsPacket && at < 2 && findSync(head[4:], stride, 1) == 0 {
				at = 4
			}
			return at, stride
		}
	}
	return 0, 0
}

func sniffTS(head []byte) bool {
	_, stride := tsLayout(head)
	return stride != 0
}

type tsWalker struct {
	*scan
	pids  [1 << 13]*tsPID
	video []*tsStream // one for each of scan.tracks
	base  int64       // the file's first time stamp, or -1
}

// tsPID says what a packet id carries: a table, video, or, with neither, another stream.
type tsPID struct {
	table *tsTable
	video *tsStream
}

type tsStream struct {
	stream
	inPES bool
	skip  int // bytes of a PES header that are still to come
	// stamp is the last time stamp, and clock the same time without wraps and splices.
	stamp, clock int64
	// timed is the file offset of the first packet whose time stamp no earlier scan has used up.
	timed int64
}

// A bookmark holds the offset to go on from and the base, and then these for each stream.
const tsSavedPerStream = 4

func walkTS(s *scan) {
	first, stride := tsLayout(s.in.peek(0, SniffLen))
	w, off := &tsWalker{scan: s, base: -1}, int64(first)
	w.pids[0] = &tsPID{table: &tsTable{}}
	if s.resumed != nil {
		off = s.saved(0)
		w.base = s.saved(1)
		for i, t := range s.tracks {
			v, at := w.addStream(t), 2+i*tsSavedPerStream
			v.from = s.saved(at)
			v.timed = s.saved(at + 1)
			v.stamp = s.saved(at + 2)
			v.clock = s.saved(at + 3)
		}
	}
	for stride > 0 {
		s.walked = off
		p := s.in.peek(off, tsPacket)
		if len(p) < tsPacket {
			break
		}
		if p[0] == tsSync {
			w.packet(p, off)
			off += int64(stride)
			continue
		}
		skip := findSync(s.in.peek(off, maxGlitch), stride, maxGlitch)
		if skip < 0 {
			break
		}
		if s.in.holeBefore(off, skip) {
			s.refuse(reasonHoles)
			return
		}
		for _, v := range w.video {
			v.interrupt()
		}
		off += int64(skip)
	}
	w.stop(off, max(off-int64(max(stride-tsPacket, 0)), 0))
}

// stop ends the walk before the packet whose sync byte belongs at next.
func (w *tsWalker) stop(next, end int64) {
	end = min(end, w.in.finalSize())
	state := []int64{next, w.base}
	for _, v := range w.video {
		v.cut()
		if end-v.pending(end) > maxReread {
			v.flush()
		}
		timed := end
		if len(v.marks) > 0 && end-v.marks[0].packet <= 2*maxReread {
			m := v.marks[0]
			state[0], timed = min(state[0], m.packet), m.packet
			if !m.when.known {
				timed++
			}
		}
		state = append(state, v.pending(end), timed, v.stamp, v.clock)
	}
	w.pause(end, state...)
	for _, v := range w.video {
		v.flush()
	}
}

func (w *tsWalker) addStream(t *track) *tsStream {
	v := &tsStream{stream: stream{track: t}, stamp: -1}
	if t.parser != nil {
		v.codec = t.parser.state().Codec
	}
	w.video, w.streams = append(w.video, v), append(w.streams, &v.stream)
	w.pids[t.id&(1<<13-1)] = &tsPID{video: v}
	return v
}

func (v *tsStream) interrupt() {
	v.abandon()
	v.inPES = false
}

func (w *tsWalker) packet(p []byte, off int64) {
	pid := w.pids[int(p[1]&31)<<8|int(p[2])]
	start, at := p[1]&0x40 != 0, 4
	if p[3]&0x20 != 0 { // an adaptation field
		at += 1 + int(p[4])
	}
	if pid == nil || p[3]&0x10 == 0 || at >= tsPacket {
		return
	}
	damaged, scrambled := p[1]&0x80 != 0, p[3]&0xc0 != 0
	switch v := pid.video; {
	case pid.table != nil:
		pid.table.write(p[at:], start, w.readSection)
	case v == nil:
		if start && !w.originSet && !scrambled {
			w.otherStart(p[at:])
		}
	case v.codec == bitstream.Unknown:
	case damaged || scrambled:
		v.interrupt()
		if !damaged {
			w.excuse = reasonEncrypted
		}
	default:
		if start {
			w.startPES(v, p[at:], off)
		}
		if !v.inPES {
			return
		}
		header := min(v.skip, tsPacket-at)
		v.skip -= header
		v.write(p[at+header:], off+int64(at+header))
		if start || len(v.runs) > 64 {
			v.cut()
		}
	}
}

// pesHeader returns the length of a PES packet's header, or 0, and its time stamp, or -1.
func pesHeader(b []byte) (size int, stamp int64) {
	const fixed = 9
	if len(b) < fixed || b[0] != 0 || b[1] != 0 || b[2] != 1 || b[6]&0xf0 != 0x80 {
		return 0, -1
	}
	size = fixed + int(b[8])
	if b[7]&0x80 == 0 || min(size, len(b)) < fixed+5 {
		return size, -1
	}
	return size, int64(b[9]>>1&7)<<30 | bigEndian(b[10:12])>>1<<15 | bigEndian(b[12:14])>>1
}

// since returns how far a 33-bit time stamp is from another, unless that is a splice.
func since(stamp, from int64) (step int64, ok bool) {
	step = (stamp - from) << 31 >> 31
	return step, step >= -maxJump && step <= maxJump
}

func (w *tsWalker) otherStart(b []byte) {
	if _, stamp := pesHeader(b); stamp >= 0 {
		if w.base < 0 {
			w.base = stamp
		}
		if step, ok := since(stamp, w.base); ok {
			w.plays(ticks(step, tsRate))
		}
	}
}

func (w *tsWalker) startPES(v *tsStream, b []byte, off int64) {
	size, stamp := pesHeader(b)
	if size == 0 || b[3]>>4 != 0xe {
		v.interrupt()
		return
	}
	v.inPES, v.skip = true, size
	if stamp < 0 || off < v.timed {
		v.mark(off, timing{})
		return
	}
	if w.base < 0 {
		w.base = stamp
	}
	if v.stamp < 0 {
		v.stamp = w.base
	}
	step, ok := since(stamp, v.stamp)
	if !ok {
		step = tsRate / 25
	}
	v.stamp = stamp
	v.clock += step
	v.mark(off, timing{time: ticks(v.clock, tsRate), known: true})
}
