package classify

import "github.com/apprfs/apprfs/internal/video/bitstream/framemap"

// Transport and program streams both carry each of their streams in PES packets.

const (
	pesRate = 90000
	// maxJump is the largest step of a stream's clock that is not taken for a splice.
	maxJump = 30 * pesRate
	// maxGlitch is how far a lost sync is searched for.
	maxGlitch = 32 << 10
	// maxReread bounds how far a resumed scan goes back for a stream that has stopped.
	maxReread = 64 << 20
)

// pesWalker keeps the clocks of such a file.
type pesWalker struct {
	*scan
	video []*pesStream // one for each of scan.tracks
	base  int64        // the file's first time stamp, or -1
}

type pesStream struct {
	stream
	inPES bool
	skip  int // bytes of a PES header that are still to come
	// stamp is the last time stamp, and clock the same time without wraps and splices.
	stamp, clock int64
	// timed is the file offset of the first packet whose time stamp no earlier scan has used up.
	timed int64
}

// A bookmark holds the offset to go on from and the base, and then these for each stream.
const pesSavedPerStream = 4

// start returns the offset at which to go on, which is first unless there is a bookmark.
func (w *pesWalker) start(first int64) int64 {
	w.base = -1
	if w.resumed == nil {
		return first
	}
	w.base = w.saved(1)
	for i, t := range w.tracks {
		v, at := w.addStream(t), 2+i*pesSavedPerStream
		v.from = w.saved(at)
		v.timed = w.saved(at + 1)
		v.stamp = w.saved(at + 2)
		v.clock = w.saved(at + 3)
	}
	return w.saved(0)
}

// stop ends the walk before the packet that belongs at next.
func (w *pesWalker) stop(next, end int64) {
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

func (w *pesWalker) addStream(t *track) *pesStream {
	v := &pesStream{stream: stream{track: t}, stamp: -1}
	if t.parser != nil {
		v.codec = t.parser.state().Codec
	}
	w.video, w.streams = append(w.video, v), append(w.streams, &v.stream)
	return v
}

func (v *pesStream) interrupt() {
	v.abandon()
	v.inPES = false
}

// resync steps over skip bytes at off that are in no packet, and reports whether the walk may go on.
func (w *pesWalker) resync(off int64, skip int) bool {
	if w.in.holeBefore(off, skip) {
		w.refuse(reasonHoles)
		return false
	}
	for _, v := range w.video {
		v.interrupt()
	}
	return true
}

// since returns how far a 33-bit time stamp is from another, unless that is a splice.
func since(stamp, from int64) (step int64, ok bool) {
	step = (stamp - from) << 31 >> 31
	return step, step >= -maxJump && step <= maxJump
}

// markOther notes the start of a packet that is not video.
func (w *pesWalker) markOther(stamps framemap.Stamps) {
	if !stamps.Timed {
		return
	}
	if w.base < 0 {
		w.base = stamps.PTS
	}
	if step, ok := since(stamps.PTS, w.base); ok {
		w.plays(ticks(step, pesRate))
	}
}

// markVideo notes that a packet of v starts at off.
func (w *pesWalker) markVideo(v *pesStream, stamps framemap.Stamps, off int64) {
	if !stamps.Timed || off < v.timed {
		v.mark(off, timing{})
		return
	}
	if w.base < 0 {
		w.base = stamps.PTS
	}
	if v.stamp < 0 {
		v.stamp = w.base
	}
	step, ok := since(stamps.PTS, v.stamp)
	if !ok {
		step = pesRate / 25
	}
	v.stamp = stamps.PTS
	v.clock += step
	v.mark(off, timing{time: ticks(v.clock, pesRate), known: true, stamps: stamps})
}

// pesHeader returns the length of an MPEG-2 PES packet's header, or 0, and its times.
func pesHeader(b []byte) (size int, stamps framemap.Stamps) {
	const fixed = 9
	if len(b) < fixed || b[0] != 0 || b[1] != 0 || b[2] != 1 || b[6]&0xf0 != 0x80 {
		return 0, stamps
	}
	size = fixed + int(b[8])
	return size, readStamps(b[fixed:min(size, len(b))], b[7]>>6)
}

// readStamps reads the times at the start of b. which is 2 for a presentation time alone, and 3 for both.
func readStamps(b []byte, which byte) (stamps framemap.Stamps) {
	const width = 5
	read := func(b []byte) int64 { return int64(b[0]>>1&7)<<30 | bigEndian(b[1:3])>>1<<15 | bigEndian(b[3:5])>>1 }
	if which&2 != 0 && len(b) >= width {
		stamps = framemap.Stamps{Timed: true, PTS: read(b), DTS: read(b)}
	}
	if which == 3 && len(b) >= 2*width {
		stamps.DTS = read(b[width:])
	}
	return stamps
}
