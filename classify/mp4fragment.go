package classify

// maxFragment bounds a moof box, and maxFragmentSamples the video samples in one.
const (
	maxFragment        = 16 << 20
	maxFragmentSamples = 1 << 18
)

// fragmentDefaults are the values of samples that do not give their own.
type fragmentDefaults struct{ entry, duration, size int64 }

func (w *mp4Walker) readDefaults(mvex []byte) {
	for kind, body := range boxes(mvex) {
		c, _, _ := fullBox(body)
		if t := w.byID(c.uint(4)); t != nil && kind == "trex" {
			t.defaults = fragmentDefaults{c.uint(4), c.uint(4), c.uint(4)}
		}
	}
}

// walkFragments maps the fragments from off on. It resumes at the last one that was not complete.
func (w *mp4Walker) walkFragments(off int64) {
	if w.resumed != nil {
		off = w.saved(0)
		for i, t := range w.movie {
			t.decoded = w.saved(1 + i)
		}
	}
	state := make([]int64, 1+len(w.movie))
	for {
		state[0], w.walked = off, max(w.walked, off)
		for i, t := range w.movie {
			state[1+i] = t.decoded
		}
		b, ok := readBox(w.in, off)
		if !ok || !w.in.holds(b.end, 0) {
			w.pause(off, state...)
			return
		}
		off = b.end
		if b.kind == "moof" {
			if off, ok = w.fragment(b); !ok {
				w.pause(off, state...)
				return
			}
		}
	}
}

// fragment maps a moof box and the mdat after it, and returns how far they are proven.
func (w *mp4Walker) fragment(moof fileBox) (end int64, complete bool) {
	mdat, ok := readBox(w.in, moof.end)
	for ok && mdat.kind != "mdat" && mdat.kind != "moof" {
		mdat, ok = readBox(w.in, mdat.end)
	}
	if ok && mdat.kind == "moof" {
		return mdat.off, true
	}
	if !ok || moof.end-moof.body > maxFragment {
		return moof.off, false
	}
	f := fragment{walker: w, start: moof.off, next: moof.off, samples: map[*mp4Track][]mp4Sample{}}
	for kind, traf := range boxes(w.in.peek(moof.body, int(moof.end-moof.body))) {
		if kind == "traf" && !f.readTrack(traf) {
			return moof.off, false
		}
	}
	var sources []*sampleSource
	for _, t := range w.movie {
		if samples := f.samples[t]; len(samples) > 0 {
			sources = append(sources, &sampleSource{track: t, next: func() (s mp4Sample, ok bool) {
				ok = len(samples) > 0
				if ok {
					s = samples[0]
					samples = samples[1:]
				}
				return s, ok
			}})
		}
	}
	w.data = []Span{{mdat.body, mdat.end - mdat.body}}
	if stop, reason := w.merge(sources, f.others); reason != "" || !w.in.holds(mdat.end, 0) {
		return max(stop, moof.off), false
	}
	return mdat.end, true
}

// fragment is a moof box being read.
type fragment struct {
	walker      *mp4Walker
	start, next int64 // offsets of the box, and after the last sample read
	samples     map[*mp4Track][]mp4Sample
	count       int64
	others      []Span
}

// optional reads a 32-bit field if its flag is set.
func optional(c *cursor, flag, fallback int64) int64 {
	if flag != 0 {
		return c.uint(4)
	}
	return fallback
}

func (f *fragment) readTrack(traf []byte) bool {
	c, _, flags := fullBox(child(traf, "tfhd"))
	t := f.walker.byID(c.uint(4))
	if t == nil {
		return false
	}
	if flags&1 != 0 {
		f.next = c.uint(8)
	} else if flags&0x20000 != 0 {
		f.next = f.start
	}
	base, d := f.next, t.defaults
	d = fragmentDefaults{optional(c, flags&2, d.entry), optional(c, flags&8, d.duration), optional(c, flags&0x10, d.size)}
	if tfdt := child(traf, "tfdt"); tfdt != nil {
		c, width, _ := fullBox(tfdt)
		t.decoded = c.uint(width)
	}
	if t.sound {
		f.walker.plays(max(ticks(t.decoded, t.rate)+t.shift, t.delay))
	}
	for kind, trun := range boxes(traf) {
		if kind == "trun" && !f.readRun(t, trun, base, d) {
			return false
		}
	}
	return !c.short
}

func (f *fragment) readRun(t *mp4Track, trun []byte, base int64, d fragmentDefaults) bool {
	c, _, flags := fullBox(trun)
	count := c.uint(4)
	if flags&1 != 0 {
		f.next = base + int64(int32(c.uint(4)))
	}
	const nonSync = 0x10000
	first, start := optional(c, flags&4, nonSync), f.next
	if t.video != nil {
		f.count += count
	}
	f.walker.steps -= count
	if f.walker.steps < 0 || f.count > maxFragmentSamples || start < 0 || start > 1<<61 {
		return false
	}
	for ; count > 0 && !c.short; count, first = count-1, nonSync {
		duration, size := optional(c, flags&0x100, d.duration), optional(c, flags&0x200, d.size)
		sync := optional(c, flags&0x400, first)&nonSync == 0
		time := t.decoded + int64(int32(optional(c, flags&0x800, 0)))
		if t.video != nil {
			f.samples[t] = append(f.samples[t], mp4Sample{Span: Span{f.next, size}, time: time, decoded: t.decoded, entry: d.entry, sync: sync})
		}
		f.next += size
		t.decoded += duration
	}
	if t.video == nil && f.next > start {
		f.others = append(f.others, Span{start, f.next - start})
	}
	return !c.short
}
