package remux

import "slices"

// Flags of a trun box: which fields it has.
const (
	runOffset, runFirstFlags                    = 0x1, 0x4
	runDurations, runSizes, runFlags, runDelays = 0x100, 0x200, 0x400, 0x800
)

// maxRunSamples bounds the samples in a fragment.
const maxRunSamples = 1 << 20

// fragment is a moof box. The runs of edited tracks state every sample's size and flags, so its length is known
// before the samples are.
type fragment struct {
	off  int64 // in the old file
	moof []byte
	// entries has where each such sample's size is in moof, by its old offset.
	entries map[int64]runEntry
	// links are the fields of moof that hold offsets.
	links []link
}

type runEntry struct {
	at      int
	delayed bool
}

// link is a field that holds the distance between two old offsets.
type link struct {
	at, width int
	from, to  int64
}

// sampleDefaults are the values of samples that do not give their own.
type sampleDefaults struct{ size, flags int64 }

func (w *mp4Writer) defaults(track int64) sampleDefaults {
	for whole, body := range boxes(find(w.moov, "mvex")) {
		trex := fields(body)
		trex.take(4)
		if kindOf(whole) == "trex" && trex.uint(4) == track {
			trex.take(8)
			return sampleDefaults{trex.uint(4), trex.uint(4)}
		}
	}
	return sampleDefaults{}
}

func (w *mp4Writer) beginFragment(b fileBox) {
	f := &fragment{off: b.off, moof: newBox("moof"), entries: map[int64]runEntry{}}
	next := b.off
	for whole, body := range boxes(w.load(b.body, b.end)) {
		if kindOf(whole) == "traf" {
			next = w.addTrack(f, body, next)
		} else {
			f.moof = append(f.moof, whole...)
		}
	}
	f.closeBox(0)
	w.fragment = f
	w.replace(b.end, f.moof)
}

// closeBox sets the size of the last box, which starts at a place in moof.
func (f *fragment) closeBox(at int) { copy(f.moof[at:], bigEndian(int64(len(f.moof)-at), 4)) }

// addTrack adds a traf box whose samples are at next unless it says otherwise, and returns where they end.
func (w *mp4Writer) addTrack(f *fragment, traf []byte, next int64) int64 {
	const hasBase, hasEntry, hasDuration, hasSize, hasFlags, baseIsMoof = 1, 2, 8, 0x10, 0x20, 0x20000
	header := find(traf, "tfhd")
	_, flags := header.fullBox()
	track := header.uint(4)
	if flags&hasBase != 0 {
		next = header.uint(8)
	} else if flags&baseIsMoof != 0 {
		next = f.off
	}
	header.optional(flags&hasEntry, 0)
	header.optional(flags&hasDuration, 0)
	d := w.defaults(track)
	d = sampleDefaults{header.optional(flags&hasSize, d.size), header.optional(flags&hasFlags, d.flags)}

	start, base := len(f.moof), next
	f.moof = append(f.moof, newBox("traf")...)
	for whole, body := range boxes(traf) {
		if kindOf(whole) == "trun" {
			next = w.addRun(f, body, d, base, next, w.all.track(track) != nil)
			continue
		}
		if kindOf(whole) == "tfhd" && flags&hasBase != 0 && len(body) >= 16 {
			f.links = append(f.links, link{len(f.moof) + len(whole) - len(body) + 8, 8, 0, base})
		}
		f.moof = append(f.moof, whole...)
	}
	f.closeBox(start)
	return next
}

func (w *mp4Writer) addRun(f *fragment, trun fields, d sampleDefaults, base, next int64, edited bool) int64 {
	start := len(f.moof)
	f.moof = append(f.moof, newBox("trun", trun)...)
	_, flags := trun.fullBox()
	count := trun.uint(4)
	if count > maxRunSamples-int64(len(f.entries)) || len(trun) < 4*int(flags&runOffset) || len(f.moof) < start+16 {
		w.fail(layoutError("the fragment at byte %d is malformed or too large", f.off))
		return next
	}
	header := start + 16
	if flags&runOffset != 0 {
		next = base + int64(int32(trun.uint(4)))
		f.links = append(f.links, link{header, 4, base, next})
		header += 4
	}
	first := trun.optional(flags&runFirstFlags, d.flags)
	if edited {
		f.moof = f.moof[:header]
		w.put(f.moof[start+9:start+12], flags&^runFirstFlags|runSizes|runFlags)
	}
	for ; count > 0; count, first = count-1, d.flags {
		duration := trun.take(4 * int(min(flags&runDurations, 1)))
		size, sampleFlags := trun.optional(flags&runSizes, d.size), trun.optional(flags&runFlags, first)
		delay := trun.take(4 * int(min(flags&runDelays, 1)))
		if edited {
			f.entries[next] = runEntry{len(f.moof) + len(duration), len(delay) > 0}
			f.moof = append(f.moof, slices.Concat(duration, bigEndian(size, 4), bigEndian(sampleFlags, 4), delay)...)
		}
		next += size
	}
	f.closeBox(start)
	return next
}

// change corrects the entry of the sample that was at an offset. f may be nil.
func (f *fragment) change(o *output, off int64, c sampleChange) {
	const keyFlags, deltaFlags = 0x02000000, 0x01010000
	if f == nil || f.entries[off].at == 0 || c.delay != 0 && !f.entries[off].delayed {
		o.fail(layoutError("no fragment has room for the frame at byte %d", off))
		return
	}
	entry := f.entries[off]
	values := []int64{int64(c.size), deltaFlags}
	if c.key {
		values[1] = keyFlags
	}
	if entry.delayed {
		values = append(values, c.delay)
	}
	for i, v := range values {
		copy(f.moof[entry.at+4*i:], bigEndian(v, 4))
	}
}

func (w *mp4Writer) endFragment() {
	f := w.fragment
	if f == nil {
		return
	}
	for _, l := range f.links {
		copy(f.moof[l.at:], bigEndian(w.length(l.from, l.to-l.from), l.width))
	}
	w.patch(w.moved(f.off), f.moof)
}

// correctFragmentIndex takes a sidx or an mfra box.
func (w *mp4Writer) correctFragmentIndex(b fileBox) {
	body := w.load(b.body, b.end)
	if b.kind == "sidx" {
		w.correctSegments(body, b.end)
	} else {
		for whole, tfra := range boxes(body) {
			if kindOf(whole) == "tfra" {
				w.correctEntryPoints(tfra)
			}
		}
	}
	w.patch(w.moved(b.body), body)
}

// correctSegments takes the lengths of the stretches of the file that follow off.
func (w *mp4Writer) correctSegments(sidx fields, off int64) {
	width, _ := sidx.fullBox()
	sidx.take(8 + width)
	next := func(field []byte, flag int64) {
		old := number(field) &^ flag
		w.put(field, number(field)&flag|w.length(off, old))
		off += old
	}
	if gap := sidx.take(width); gap != nil {
		next(gap, 0)
	}
	sidx.take(2)
	for n := sidx.uint(2); n > 0 && len(sidx) >= 12; n-- {
		const isIndex = 1 << 31
		next(sidx.take(12)[:4], isIndex)
	}
}

func (w *mp4Writer) correctEntryPoints(tfra fields) {
	width, _ := tfra.fullBox()
	tfra.take(4)
	lengths := int(tfra.uint(4) & 0x3f)
	entry := 2*width + 3 + lengths>>4 + lengths>>2&3 + lengths&3
	for n := tfra.uint(4); n > 0 && len(tfra) >= entry; n-- {
		field := tfra.take(entry)[width:][:width]
		w.put(field, w.moved(number(field)))
	}
}
