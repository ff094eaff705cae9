package classify

import "github.com/apprfs/apprfs/internal/video/bitstream"

const (
	tsPacket = 188
	tsSync   = 0x47
	// tsRun is how many sync bytes in a row show where packets lie.
	tsRun = 5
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
	pesWalker
	pids [1 << 13]*tsPID
	// declared counts the streams of any kind that programmes have named.
	declared int
}

// tsPID says what a packet id carries: a table, video, or, with neither, another stream.
type tsPID struct {
	table *tsTable
	video *pesStream
}

func walkTS(s *scan) {
	first, stride := tsLayout(s.in.peek(0, SniffLen))
	w := &tsWalker{pesWalker: pesWalker{scan: s}}
	w.pids[0] = &tsPID{table: &tsTable{}}
	off := w.start(int64(first))
	for _, v := range w.video {
		w.pids[v.track.id&(1<<13-1)] = &tsPID{video: v}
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
		if !w.resync(off, skip) {
			return
		}
		off += int64(skip)
	}
	w.stop(off, max(off-int64(max(stride-tsPacket, 0)), 0))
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
			_, stamps := pesHeader(p[at:])
			w.markOther(stamps)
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

func (w *tsWalker) startPES(v *pesStream, b []byte, off int64) {
	size, stamps := pesHeader(b)
	if size == 0 || b[3]>>4 != 0xe {
		v.interrupt()
		return
	}
	v.inPES, v.skip = true, size
	w.markVideo(v, stamps, off)
}
