package classify

import (
	"math"

	"github.com/apprfs/apprfs/internal/video/bitstream"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// mp4Track is a track of any kind.
type mp4Track struct {
	id, rate int64
	sound    bool
	delay    micros // before the track starts to play
	shift    micros // from media time to playback time, by the edit list
	table    []byte // the stbl box

	video   *track // nil unless the track can be split
	entries []bitstream.Config
	entry   int64 // the one that video.parser was made for; 0 for none in particular

	defaults fragmentDefaults
	decoded  int64 // time at which the next fragment starts
}

func (t *mp4Track) add(sm mp4Sample) bool {
	v := t.video
	if sm.entry < 1 || sm.entry > int64(len(t.entries)) {
		return false
	}
	if sm.entry != t.entry && len(t.entries) > 1 {
		// Parsing a description costs time, so a file may not switch more often than its size pays for.
		v.scan.work -= int64(setBytes(t.entries[sm.entry-1]))
		if v.scan.work < 0 {
			return false
		}
		t.entry, v.parser = sm.entry, newParser(v.scan, t.entries[sm.entry-1])
		v.described.Setup = t.entries[sm.entry-1]
	}
	when := timing{time: ticks(sm.time, t.rate) + t.shift, known: true, sync: sm.sync}
	when.stamps = framemap.Stamps{Timed: true, PTS: sm.time, DTS: sm.decoded, Packet: sm.number}
	return v.add(sample{in: v.scan.in, off: sm.Off, size: int(min(sm.Len, math.MaxInt32))}, when)
}

func setBytes(c bitstream.Config) (n int) {
	for _, set := range c.Sets {
		n += len(set) + 1
	}
	return n
}

// readMovie lists the tracks, and reports whether any can be split.
func (w *mp4Walker) readMovie(moov []byte) (splittable bool) {
	movieRate := fieldAfterDates(child(moov, "mvhd"))
	for kind, trak := range boxes(moov) {
		if kind != "trak" {
			continue
		}
		if len(w.movie) == 4*maxTracks {
			w.refuse(reasonTooLarge)
			return false
		}
		t := &mp4Track{
			id: fieldAfterDates(child(trak, "tkhd")), rate: fieldAfterDates(child(trak, "mdia", "mdhd")),
			table: child(trak, "mdia", "minf", "stbl"),
		}
		if t.table == nil || w.byID(t.id) != nil {
			w.refuse(reasonBadIndex)
			return false
		}
		w.movie = append(w.movie, t)
		handler := cursor{rest: child(trak, "mdia", "hdlr")}
		handler.take(8)
		edited := t.readEdits(child(trak, "edts", "elst"), movieRate)
		switch string(handler.take(4)) {
		case "soun":
			t.sound = true
		case "vide":
			w.readVideo(t)
			splittable = splittable || t.video != nil
			if t.video == nil {
				continue
			}
			if edited {
				t.video.shownFrom = t.delay
			}
			inTicks := func(d micros) int64 { return int64(math.Round(float64(d) / float64(second) * float64(t.rate))) }
			d := &t.video.described
			d.Stream, d.Edited = len(w.movie)-1, edited
			d.Shift, d.ShownFrom = inTicks(t.shift), inTicks(t.delay)
		}
	}
	w.readDefaults(child(moov, "mvex"))
	return splittable
}

func (w *mp4Walker) byID(id int64) *mp4Track {
	for _, t := range w.movie {
		if t.id == id {
			return t
		}
	}
	return nil
}

// fieldAfterDates returns the time scale of an mvhd or mdhd box, or the track id of a tkhd.
func fieldAfterDates(b []byte) int64 {
	c, width, _ := fullBox(b)
	c.take(2 * width)
	return c.uint(4)
}

// readEdits follows an edit list up to its first stretch of media, and reports whether there is one.
func (t *mp4Track) readEdits(elst []byte, movieRate int64) bool {
	c, width, _ := fullBox(elst)
	for n := c.uint(4); n > 0 && !c.short; n-- {
		length, start := c.uint(width), c.uint(width)
		c.take(4)
		if start != -1 && (width == 8 || start != math.MaxUint32) {
			t.shift = t.delay - ticks(start, t.rate)
			return true
		}
		t.delay += ticks(length, movieRate)
	}
	return false
}

func (w *mp4Walker) readVideo(t *mp4Track) {
	c, _, _ := fullBox(child(t.table, "stsd"))
	c.take(4)
	usable := true
	for kind, body := range boxes(c.rest) {
		const visualFields = 78
		extensions := body[min(len(body), visualFields):]
		config := sampleEntry(kind, extensions)
		if kind == "encv" || kind == "drmi" || child(extensions, "sinf") != nil {
			config, w.excuse = bitstream.Config{}, reasonEncrypted
		}
		usable = config.Codec.Valid() && len(t.entries) < maxUnits
		if !usable {
			break
		}
		t.entries = append(t.entries, config)
	}
	if !usable || len(t.entries) == 0 {
		w.track(t.id, bitstream.Config{})
		return
	}
	t.video = w.track(t.id, t.entries[0])
}

func sampleEntry(kind string, extensions []byte) bitstream.Config {
	switch kind {
	case "avc1", "avc3", "dva1", "dvav":
		return parseSetup(bitstream.H264, child(extensions, "avcC"))
	case "hvc1", "hev1", "dvh1", "dvhe":
		return parseSetup(bitstream.HEVC, child(extensions, "hvcC"))
	case "av01", "dav1":
		return parseSetup(bitstream.AV1, child(extensions, "av1C"))
	case "vp08":
		return bitstream.Config{Codec: bitstream.VP8}
	case "vp09":
		return bitstream.Config{Codec: bitstream.VP9}
	case "mp4v":
		return parseDescriptors(child(extensions, "esds"))
	case "XVID", "xvid", "DIVX", "DX50", "3IV2":
		return parseSetup(bitstream.MPEG4, child(extensions, "glbl"))
	case "m2v1", "mp2v":
		return bitstream.Config{Codec: bitstream.MPEG2}
	}
	if family := kind[:3]; family == "hdv" || family == "xdv" || family == "xd5" { // HDV and XDCAM
		return bitstream.Config{Codec: bitstream.MPEG2}
	}
	return bitstream.Config{}
}

// parseDescriptors finds the codec and its headers in an esds box.
func parseDescriptors(esds []byte) bitstream.Config {
	c, _, _ := fullBox(esds)
	enter := func(tag int64) {
		size, found := 0, c.uint(1) == tag
		for range 4 {
			b := c.uint(1)
			size = size<<7 | int(b&127)
			if b < 128 {
				break
			}
		}
		c.rest = c.take(size)
		if !found {
			c.rest = nil
		}
	}
	enter(3)
	c.take(2)
	flags := c.uint(1)
	c.take(int(flags >> 7 * 2)) // the stream it depends on
	if flags&0x40 != 0 {
		c.take(int(c.uint(1))) // URL
	}
	c.take(int(flags >> 5 & 1 * 2)) // clock stream
	enter(4)
	object := c.uint(1)
	c.take(12)
	enter(5)
	switch {
	case object == 0x20:
		return parseSetup(bitstream.MPEG4, c.rest)
	case object >= 0x60 && object <= 0x65:
		return parseSetup(bitstream.MPEG2, c.rest)
	}
	return bitstream.Config{}
}
