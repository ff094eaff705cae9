package ingest_test

import (
	"bytes"
	"io"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
	"github.com/apprfs/apprfs/internal/video/ingest"
)

// wholeFile is a write buffer that keeps one file dirty, and counts what is moved to each tier.
type wholeFile struct {
	db    *meta.DB
	data  []byte
	moved map[meta.Tier]int64
}

func (f *wholeFile) Runs(meta.Ino, int64, int64) buffer.Runs                      { return buffer.Runs{{Data: f.data}} }
func (f *wholeFile) DirtyBytes(meta.Ino) int64                                    { return int64(len(f.data)) }
func (*wholeFile) Failure() error                                                 { return nil }
func (*wholeFile) PendingUpTo(stripe.ID) bool                                     { return false }
func (*wholeFile) MakeWay([]tiering.Need, func(meta.Class) int64) <-chan struct{} { return nil }

func (f *wholeFile) Move(tx *meta.Tx, _ meta.Ino, _, _ int64, needs []tiering.Need, fill func([]*buffer.Slabs)) (pieces []meta.Piece) {
	into := []*buffer.Slabs{{}, {}}
	fill(into)
	for i, need := range needs {
		id := f.db.NewStripeID()
		tx.AddStripe(stripe.Record{ID: id, Length: max(1, need.Bytes)}, need.Class)
		pieces = append(pieces, meta.Piece{Stripe: id, Len: need.Bytes})
		f.moved[need.Class.Tier] += into[i].Len()
	}
	return pieces
}

type rig struct {
	*storetest.Bed
	*ingest.Splitter
	file *wholeFile
	ino  meta.Ino
}

func newRig(t *testing.T, data []byte) rig {
	b := storetest.New(t)
	file := &wholeFile{db: b.DB, data: data, moved: map[meta.Tier]int64{}}
	return rig{b, ingest.New(ingest.Parts{
		DB: b.DB, Rules: b.Rules, Buffer: file, Room: storetest.Room{Bed: b}, Log: b.Log, Memory: 8 << 20,
		Changed: func() {}, Watched: func(meta.Ino) bool { return false }, WritableDisks: b.Store.Writable,
		Open: func(meta.Ino) io.ReaderAt { return bytes.NewReader(data) },
	}), file, b.File("film")}
}

func (r rig) write(data []byte, off int64) {
	var stream *ingest.Stream
	r.Change(r.ino, func(tx *meta.Tx, n *meta.Inode) {
		r.Writing(tx, n, data, len(data), off, &stream)
		n.Size = max(n.Size, off+int64(len(data)))
	})
	if stream != nil {
		r.Feed(stream, data, off)
	}
}

func TestAVideoWrittenInOrderIsSplitAndLeavesTheQueue(t *testing.T) {
	video := clips.Small(t, "mkv")
	r, off := newRig(t, video), int64(0)
	for part := range slices.Chunk(video, 10_000) {
		r.write(part, off)
		off += int64(len(part))
	}
	r.Closed(r.ino)
	r.Change(r.ino, func(tx *meta.Tx, n *meta.Inode) {
		r.Conclude(tx, n)
		if _, queued := tx.Job(r.ino); queued || tx.Video(n).End != off {
			t.Errorf("queued: %v; record: %+v", queued, tx.Video(n))
		}
	})
	if moved := r.file.moved; moved[meta.Delta] == 0 || moved[meta.Key]+moved[meta.Delta] < off || r.Follows(r.ino) {
		t.Errorf("of %d bytes, these were moved: %v", off, moved)
	}
}

func TestAnythingButAnAppendEndsAStream(t *testing.T) {
	video := clips.Small(t, "mkv")
	for name, disturb := range map[string]func(rig){
		"an overwrite": func(r rig) { r.write(video[5000:6000], 5000) },
		"a gap":        func(r rig) { r.write(video[20_000:21_000], 20_000) },
		"a truncation": func(r rig) { r.Changed(r.ino, 9999) },
	} {
		r := newRig(t, video)
		r.write(video[:10_000], 0)
		followed := r.Follows(r.ino)
		disturb(r)
		r.EndAll()
		if !followed || r.Follows(r.ino) || r.Busy() || len(r.file.moved) > 0 {
			t.Errorf("after %s, the stream goes on or has moved %v", name, r.file.moved)
		}
	}
}
