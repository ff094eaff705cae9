package remux

import (
	"math"
	"slices"
)

// sampleChange is what the tables need of an Edit. Samples are numbered from 1.
type sampleChange struct {
	number, from int64
	delay        int64 // from decoding to showing
	size         uint32
	key, redrawn bool
}

// maxSamples bounds those of an edited track: nine days at 25 frames a second.
const maxSamples = 20_000_000

var tablePath = []string{"mdia", "minf", "stbl"}

func trackID(trak []byte) int64 {
	header := find(trak, "tkhd")
	width, _ := header.fullBox()
	header.take(2 * width)
	return header.uint(4)
}

// sampleCount returns the number of samples in an edited track, and 0 for any other.
func (w *mp4Writer) sampleCount(trak []byte) int {
	table := find(trak, tablePath...)
	sizes := find(table, "stz2")
	if sizes == nil {
		sizes = find(table, "stsz")
	}
	sizes.take(8)
	count := sizes.uint(4)
	if w.all.track(trackID(trak)) == nil {
		return 0
	}
	if count > min(maxSamples, w.src.Size()) {
		w.fail(layoutError("it has %d samples in a track", count))
		return 0
	}
	return int(count)
}

// mostGrowth bounds the bytes that newMovie adds.
func (w *mp4Writer) mostGrowth() (growth int) {
	for whole, trak := range boxes(w.moov) {
		if kindOf(whole) != "trak" {
			continue
		}
		samples := w.sampleCount(trak)
		for whole, body := range boxes(find(trak, tablePath...)) {
			switch kindOf(whole) {
			case "stco":
				growth += max(len(body)-8, 0)
			case "stsz", "stz2":
				growth += max(4*samples+12-len(body), 0)
			case "ctts", "sbgp":
				growth += max(8*samples+16-len(body), 0) * min(samples, 1)
			}
		}
	}
	return growth
}

func (w *mp4Writer) newMovie() []byte {
	return newBox("moov", editBoxes(w.moov, func(kind string, trak []byte) []byte {
		if kind != "trak" {
			return nil
		}
		t := tables{w.output, w.sampleCount(trak), w.changes[trackID(trak)]}
		return t.rebuild(kind, trak, tablePath)
	}))
}

// tables corrects those of one track.
type tables struct {
	*output
	samples int
	changes []sampleChange
}

func (t tables) rebuild(kind string, body []byte, path []string) []byte {
	return newBox(kind, editBoxes(body, func(kind string, body []byte) []byte {
		switch {
		case len(path) == 0:
			return t.table(kind, body)
		case kind == path[0]:
			return t.rebuild(kind, body, path[1:])
		}
		return nil
	}))
}

// table returns nil for a box that stays.
func (t tables) table(kind string, body fields) []byte {
	version := slices.Clone(body.take(4))
	switch {
	case version == nil:
		return nil
	case kind == "stco":
		return t.offsets(version, body, 4)
	case kind == "co64":
		return t.offsets(version, body, 8)
	case len(t.changes) == 0 || t.changes[len(t.changes)-1].number > int64(t.samples):
		return nil
	}
	switch kind {
	case "stsz", "stz2":
		return t.sizes(kind, body)
	case "ctts":
		delays := t.expand(body)
		for _, c := range t.changes {
			delays[c.number-1] = uint32(c.delay)
		}
		return newBox(kind, version, compress(delays))
	case "sbgp": // groups, such as temporal layers
		name := body.take(4 + 4*int(min(version[0], 1)))
		return newBox(kind, version, name, compress(follow(t.expand(body), t.changes)))
	case "sdtp": // what depends on each sample
		if len(body) >= t.samples {
			return newBox(kind, version, follow(slices.Clone([]byte(body)), t.changes))
		}
	case "stss", "stps":
		return newBox(kind, version, t.keys(body))
	}
	return nil
}

func (t tables) offsets(version []byte, list fields, width int) []byte {
	offsets := make([]int64, min(list.uint(4), int64(len(list)/width)))
	for i := range offsets {
		offsets[i] = t.moved(list.uint(width))
	}
	kind := "stco"
	if width == 8 || len(offsets) > 0 && slices.Max(offsets) > math.MaxUint32 {
		kind, width = "co64", 8
	}
	body := bigEndian(int64(len(offsets)), 4)
	for _, off := range offsets {
		body = append(body, bigEndian(off, width)...)
	}
	return newBox(kind, version, body)
}

func (t tables) sizes(kind string, old fields) []byte {
	fixed, width := old.uint(4), 4
	if kind == "stz2" {
		fixed, width = 0, int(fixed&0xff)/8
	}
	old.take(4)
	list := make([]byte, 0, 4*t.samples)
	for range t.samples {
		size := fixed
		if fixed == 0 {
			size = old.uint(width)
		}
		list = append(list, bigEndian(size, 4)...)
	}
	for _, c := range t.changes {
		t.put(list[4*(c.number-1):][:4], int64(c.size))
	}
	return newBox("stsz", make([]byte, 8), bigEndian(int64(t.samples), 4), list)
}

// keys takes a list of the numbers of samples, and returns it with their new ones.
func (t tables) keys(list fields) []byte {
	moved := map[int64]int64{}
	for _, c := range t.changes {
		if c.key {
			moved[c.from] = c.number
		}
	}
	count := min(list.uint(4), int64(len(list)/4))
	out := bigEndian(count, 4)
	for range count {
		number := list.uint(4)
		if now, ok := moved[number]; ok {
			number = now
		}
		out = append(out, bigEndian(number, 4)...)
	}
	return out
}

// expand takes a count of runs, each a length and a value, and returns each sample's value.
func (t tables) expand(runs fields) []uint32 {
	values := make([]uint32, 0, t.samples)
	for n := runs.uint(4); n > 0 && len(runs) > 0; n-- {
		length, value := runs.uint(4), uint32(runs.uint(4))
		for range min(length, int64(t.samples-len(values))) {
			values = append(values, value)
		}
	}
	return values[:t.samples]
}

// compress reverses expand.
func compress(values []uint32) []byte {
	out := make([]byte, 4)
	for len(values) > 0 {
		n := 1
		for n < len(values) && values[n] == values[0] {
			n++
		}
		out = append(out, bigEndian(int64(n)<<32|int64(values[0]), 8)...)
		values = values[n:]
	}
	copy(out, bigEndian(int64(len(out)/8), 4))
	return out
}

// follow moves each sample's value with its picture. A new picture has zero, which claims nothing.
func follow[T any](values []T, changes []sampleChange) []T {
	old := slices.Clone(values)
	for _, c := range changes {
		var value T
		if !c.redrawn && c.from >= 1 && c.from <= int64(len(old)) {
			value = old[c.from-1]
		}
		values[c.number-1] = value
	}
	return values
}
