package classify

import (
	"errors"
	"io"
	"slices"

	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// Samples passes visit the samples of every video track that Scan could split, each track's in decoding order, until
// visit returns false. It starts at the beginning, or at a bookmark from Scan, and fails only if r does.
//
// It opens the walkers to this module's restoring. What it passes on is not part of the public API.
func Samples(r io.ReaderAt, size int64, from Bookmark, visit func(framemap.Sample) bool) error {
	in := &reader{src: r, size: max(size, 0)}
	if f := detect(in.load(0, int(min(in.size, SniffLen)))); f != nil {
		s := resume(in, f.name, from)
		s.visit = visit
		f.walk(s)
	}
	if errors.Is(in.err, errStopped) {
		return nil
	}
	return in.err
}

// list passes on the sample that has just been parsed.
func (t *track) list(s sample, when timing) {
	p, in, described := &t.pic, t.scan.in, t.described
	described.Interval = p.interval
	out := framemap.Sample{
		Track: &described, Stamps: when.stamps, Time: when.time, Picture: p.present, Field: p.field, Sync: when.sync,
		Key: p.intra && (p.entry != noEntry || when.sync), Closed: p.entry == closedEntry, Reference: p.reference,
	}
	_, runs := s.locate(nil, s.stripped, s.size-s.stripped)
	out.Range = framemap.Range{Off: runs[0].Off, End: runs[len(runs)-1].End()}
	if s.size <= framemap.MaxFrame {
		out.Data = slices.Clone(s.peek(0, s.size))
	}
	if in.err == nil && !t.scan.visit(out) {
		in.err = errStopped
	}
}
