package pool

import (
	"errors"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// MaxWindow bounds the bytes that share a frame map, all of which a read has to parse.
const MaxWindow = 4 << 20

// Division says how the bytes of one window are stored.
type Division struct {
	classify.Span
	// KeyLen and DeltaLen are the lengths of its pieces. With no delta bytes it has no frame map, and is plain.
	KeyLen, DeltaLen int64

	frames  *FrameMap
	encoded []byte
}

// Divide works out the pieces of a window.
func (p *Pool) Divide(w *classify.Window) Division {
	span, frames, encoded := w.Span(), NewFrameMap(w), w.Encode()
	deltaLen := frames.DeltaBefore(span.End())
	if deltaLen == 0 {
		return AllKey(span)
	} else if _, err := classify.ParseWindow(encoded); err != nil {
		// Without its map a window could never be read again.
		p.Log.WithError(err).Error("a frame map does not parse; its bytes keep full parity")
		return AllKey(span)
	}
	return Division{span, int64(len(encoded)) + span.Len - deltaLen, deltaLen, frames, encoded}
}

// AllKey returns the division of a span that has no delta bytes.
func AllKey(span classify.Span) Division { return Division{Span: span, KeyLen: span.Len} }

// Extent returns the extent for pieces at those offsets of two stripes.
func (d Division) Extent(key, delta meta.Piece) meta.Extent {
	key.Len, delta.Len = d.KeyLen, d.DeltaLen
	if d.DeltaLen == 0 {
		return meta.Extent{Off: d.Off, Len: d.Len, Kind: meta.Plain, Data: key}
	}
	window := meta.Window{Off: d.Off, Len: d.Len, MapLen: int64(len(d.encoded))}
	return meta.Extent{Off: d.Off, Len: d.Len, Kind: meta.Split, Data: key, Delta: delta, Window: window}
}

// Store appends the pieces of the window's bytes. delta may be nil if it gets none.
func (d Division) Store(key, delta *Bytes, data []byte) { d.store(key, delta, runs{{d.Off, data}}) }

func (d Division) store(key, delta *Bytes, content runs) {
	key.Append(d.encoded)
	for _, r := range content {
		from := max(r.off, d.Off)
		data := r.data[from-r.off : min(r.end(), d.End())-r.off]
		if d.DeltaLen == 0 {
			key.Append(data)
			continue
		}
		d.frames.Parts(data, from, func(part []byte, isDelta bool) {
			if isDelta {
				delta.Append(part)
			} else {
				key.Append(part)
			}
		})
	}
}

// errLeft means that the rest of a file is left to the tender.
var errLeft = errors.New("the file cannot be split as it is written")

// splitUpTo splits an inflow's windows as far as video goes, down to a rest of less than least bytes. If it fails it gives the
// inflow up, which costs nothing but a second writing. The caller holds intake.mu.
func (p *Pool) splitUpTo(f *inflow, video meta.Video, least int64, window func(classify.Span) *classify.Window) bool {
	for video.End-f.split >= least {
		d := p.Divide(window(classify.Span{Off: f.split, Len: min(video.End-f.split, f.window())}))
		if p.splitWindow(f, video, d) != nil {
			p.giveUp(f)
			return false
		}
		f.split = d.End()
	}
	return true
}

func (p *Pool) splitWindow(f *inflow, video meta.Video, d Division) error {
	// With too few disks even the key bytes would be weak, and the tender waits for them too.
	if p.Store.Writable() <= f.key.class.Protection(p.scheme).Tolerance() {
		return errLeft
	}
	var fetched runs
	for {
		var busy chan struct{}
		var missing bool
		err := p.note(func(tx *meta.Tx) error {
			if p.intake.files[f.ino] != f || p.stuck() {
				return errLeft
			}
			n, content := tx.NeedInode(f.ino), fetched
			if !f.fits(p.Due(tx, n)) {
				return errLeft
			} else if content == nil {
				content = p.dirty.runsOf(f.ino, d.Off, d.End())
			}
			missing = len(content) == 0 || content[0].off > d.Off || content[:content.gapless()].Len() < d.End()
			if busy = nil; !missing {
				busy = p.makeWay(f, d)
			}
			if busy == nil && !missing {
				p.addWindow(tx, n, f, video, d, content)
			}
			return nil
		})
		switch {
		case err != nil || busy == nil && !missing:
			return err
		case busy != nil:
			<-busy
			continue
		}
		// Some of it has been sealed before it could be proven. No room was promised for writing it again.
		buf := buffer.Get(int(d.Len))
		defer buf.Put()
		if _, err := (inflowReader{p, f.ino}).ReadAt(buf.B, d.Off); err != nil || p.Space().Free < d.Len {
			return errLeft
		}
		fetched = runs{{d.Off, buf.B}}
	}
}

// makeWay launches the stripes that have no room for a window, or returns what to wait for first. The caller holds
// the metadata's lock.
func (p *Pool) makeWay(f *inflow, d Division) (busy chan struct{}) {
	for {
		var full, largest *flight
		var filling int64
		for class, open := range p.intake.filling {
			length := open.content.Len()
			if class == f.key.class && length+d.KeyLen > f.key.limit || class == f.delta.class && length+d.DeltaLen > f.delta.limit {
				full = open
			}
			if filling += length; largest == nil || length > largest.content.Len() {
				largest = open
			}
		}
		if full == nil && filling+d.Len > 2*p.opts.stripeLimit() {
			full = largest // many policies are in use at once
		}
		if busy = p.oldestFlight(full != nil, d.Len); busy != nil || full == nil {
			return busy
		}
		p.launch(full)
	}
}

// addWindow moves a window's bytes into the stripes that are being filled.
func (p *Pool) addWindow(tx *meta.Tx, n *meta.Inode, f *inflow, video meta.Video, d Division, content runs) {
	key, keyAt := p.lengthen(tx, f.key.class, d.KeyLen)
	delta, deltaAt := p.lengthen(tx, f.delta.class, d.DeltaLen)
	tx.Map(n, d.Extent(keyAt, deltaAt))
	if f.start == 0 {
		// With no end, the record does not vouch for any of the file.
		tx.SetVideo(n, &meta.Video{Container: video.Container, Frames: video.Frames})
	}
	tx.PutInode(n)
	tx.Enqueue(n.Ino, d.Off, d.End(), time.Now())
	tx.OnSuccess(func() {
		d.store(key.memory.Bytes, delta.memory.Bytes, content)
		for _, open := range [...]*flight{key, delta} {
			if open.content.Len() > 0 {
				p.flights[open.id], p.intake.filling[open.class], f.newest = open, open, max(f.newest, open.id)
			}
		}
		p.ledger.unwritten.Add(d.KeyLen + d.DeltaLen)
		p.dirty.discard(n.Ino, d.Off, d.End())
		p.shrinkDirty(p.dirty.Len() / 4)
	})
}

// lengthen makes room in the record of the stripe that a class is filling, and says where.
func (p *Pool) lengthen(tx *meta.Tx, class meta.Class, by int64) (*flight, meta.Piece) {
	f := p.intake.filling[class]
	if f == nil {
		content := &Bytes{}
		f = &flight{id: p.NewStripeID(), class: class, content: content, memory: &sealed{Bytes: content, flights: 1}}
	}
	if by > 0 {
		rec := stripe.Record{ID: f.id, Length: f.content.Len() + by}
		// Its record is gone if all the files in it so far have been deleted.
		if _, known := tx.Stripe(f.id); known {
			tx.MoveStripe(rec)
		} else {
			tx.AddStripe(rec, class)
		}
	}
	return f, meta.Piece{Stripe: f.id, Off: f.content.Len()}
}
