// Package remux copies a video file with other frames in place of some of its own. All else stays byte for byte,
// but for the sizes, offsets and checksums that the change upsets. It knows nothing of codecs.
package remux

import (
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// ErrLayout means that the file's structure cannot take the new frames.
var ErrLayout = errors.New("its container cannot take the new frames")

func layoutError(format string, values ...any) error {
	return fmt.Errorf("%w: %s", ErrLayout, fmt.Sprintf(format, values...))
}

// Edit says what takes the place of one sample.
type Edit struct {
	// Slot is the sample that is replaced. From is the one whose picture is there now, and whose flags and side data
	// come with it. They differ where the decoding order has changed.
	Slot, From framemap.Sample
	// Data is empty if the slot is left vacant.
	Data []byte
	// Timed, PTS and DTS are its new times.
	Timed    bool
	PTS, DTS int64
	// Changed means that anything differs, and Redrawn that the picture is newly encoded.
	Changed, Redrawn bool
}

func (e *Edit) key() bool { return len(e.Data) > 0 && (e.From.Key || e.From.Sync) }

// Track is a video track to edit.
type Track struct {
	ID int64 // as in framemap.Track
	// Edits has one for every sample that classify lists, in the same order.
	Edits iter.Seq2[Edit, error]
}

var writers = map[string]func(*output, *edits){
	"mp4": writeMP4, "matroska": writeMatroska, "avi": writeAVI, "flv": writeFLV,
	"mpegts": writeTS, "mpegps": writePS, "h264": writeRaw, "hevc": writeRaw,
}

// Knows reports whether Write takes a container, by classify's name for it.
func Knows(container string) bool { return writers[container] != nil }

// Write copies src to dst with the edits. It goes from front to back, and then corrects the indexes.
func Write(dst io.WriterAt, src *io.SectionReader, container string, tracks []Track) error {
	if !Knows(container) {
		return layoutError("it is %q", container)
	}
	o := &output{dst: dst, src: src}
	all := &edits{out: o}
	for _, t := range tracks {
		next, stop := iter.Pull2(t.Edits)
		defer stop()
		c := &cursor{id: t.ID, pull: next}
		all.advance(c)
		all.advance(c)
		all.tracks = append(all.tracks, c)
	}
	writers[container](o, all)
	for e := all.take(); e != nil; e = all.take() {
		if e.Changed {
			o.fail(layoutError("the frame at byte %d is out of place", e.Slot.Off))
		}
	}
	o.copyTo(src.Size())
	o.flush()
	return o.err
}

// edits merges those of all tracks in the order of the file. After a failure it has no more.
type edits struct {
	out    *output
	tracks []*cursor
}

type cursor struct {
	id          int64
	pull        func() (Edit, error, bool)
	head, after *Edit
}

func (all *edits) advance(c *cursor) {
	c.head, c.after = c.after, nil
	if all.out.err != nil {
		return
	}
	e, err, ok := c.pull()
	all.out.fail(err)
	if ok && err == nil {
		c.after = &e
	}
}

func (all *edits) first() (first *cursor) {
	for _, c := range all.tracks {
		if all.out.err == nil && c.head != nil && (first == nil || c.head.Slot.Off < first.head.Slot.Off) {
			first = c
		}
	}
	return first
}

// peek returns the next edit, or nil.
func (all *edits) peek() *Edit {
	if c := all.first(); c != nil {
		return c.head
	}
	return nil
}

func (all *edits) take() *Edit {
	e := all.peek()
	if e != nil {
		all.advance(all.first())
	}
	return e
}

// before takes the edits of the samples that start before an offset.
func (all *edits) before(end int64) iter.Seq[*Edit] {
	return func(yield func(*Edit) bool) {
		for e := all.peek(); e != nil && e.Slot.Off < end; e = all.peek() {
			if !yield(all.take()) {
				return
			}
		}
	}
}

// track returns nil for one that is not edited.
func (all *edits) track(id int64) *cursor {
	for _, c := range all.tracks {
		if c.id == id {
			return c
		}
	}
	return nil
}

func writeRaw(o *output, all *edits) {
	for e := range all.before(o.src.Size()) {
		o.copyTo(e.Slot.Off)
		if e.Changed {
			o.replace(e.Slot.End, e.Data)
		}
	}
}
