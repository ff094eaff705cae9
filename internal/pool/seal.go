package pool

import (
	"errors"
	"slices"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// flight is a sealed stripe whose shards are not durable yet. Reads of it come from memory.
type flight struct {
	id      stripe.ID
	class   meta.Class
	content stripe.Content
	memory  *sealed
	// done is nil until it is launched, and closed when an attempt has ended, with err. The metadata's lock guards both.
	done chan struct{}
	err  error
}

// sealed is the memory that the flights of one seal share.
type sealed struct {
	*Bytes
	flights int
}

func (f *flight) failed() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}

// sealFull seals the dirty bytes but for the ends of videos, which would have to be read back once they are proven.
func (p *Pool) sealFull(tx *meta.Tx) {
	d, room := p.dirty, p.dirty.Len()/4
	kept := map[meta.Ino]*dirtyFile{}
	for ino, f := range d.files {
		if p.intake.files[ino] != nil && f.bytes <= room {
			kept[ino], room = f, room-f.bytes
		}
	}
	rest := newDirty()
	tx.OnSuccess(func() {
		rest.copyFrom(kept)
		p.ledger.unwritten.Add(rest.Len())
	})
	p.seal(tx, slices.DeleteFunc(d.inodes(), func(ino meta.Ino) bool { return kept[ino] != nil }), false)
	tx.OnSuccess(func() { p.dirty = rest })
}

// seal turns the dirty bytes of some files into extents: of a new stripe for each parity, or with inline, of the journal.
// It drops those of all others.
func (p *Pool) seal(tx *meta.Tx, inodes []meta.Ino, inline bool) {
	d, at := p.dirty, time.Now()
	var files []*meta.Inode
	var dues []Due
	policies, lengths := p.resolver(tx), map[meta.Class]int64{}
	for i, ino := range inodes {
		files = append(files, tx.NeedInode(ino))
		dues = append(dues, policies.due(files[i]))
		lengths[p.landing(dues[i])] += d.files[ino].bytes
	}
	memory, flights := &sealed{Bytes: &d.Bytes}, map[meta.Class]*flight{}
	for class, length := range lengths {
		if length > 0 && !inline {
			flights[class] = &flight{id: p.NewStripeID(), class: class, content: &runs{}, memory: memory}
			tx.AddStripe(stripe.Record{ID: flights[class].id, Length: length}, class)
		}
	}
	for i, n := range files {
		due, written := dues[i], d.files[n.Ino].runs
		f := flights[p.landing(due)]
		if n.Flags&meta.HasVideo != 0 {
			// Should the video be damaged next, nobody could tell whether the sketch still shows it.
			if s := tx.Sketch(n.Ino); s != nil && written[0].off < s.End {
				tx.EmptySketch(n.Ino)
			}
		}
		for rest := written; len(rest) > 0; {
			stretch := rest[:rest.gapless()]
			rest = rest[len(stretch):]
			if stretch[0].off < classify.SniffLen {
				sniff(n, stretch)
			}
			if inline {
				tx.Map(n, stretch.inlined()...)
				continue
			}
			piece := meta.Piece{Stripe: f.id, Off: f.content.Len(), Len: stretch.Len() - stretch[0].off}
			content := f.content.(*runs)
			for _, r := range stretch {
				*content = append(*content, run{content.Len(), r.data})
			}
			tx.Map(n, meta.Extent{Off: stretch[0].off, Len: piece.Len, Kind: meta.Plain, Data: piece})
		}
		tx.PutInode(n)
		if inline || n.Flags&meta.NotVideo == 0 || due.Heated || due.Temperature == policy.Hot || f.class != p.Class(due, meta.Cold) {
			tx.Enqueue(n.Ino, written[0].off, written.Len(), at)
		}
	}
	tx.OnSuccess(func() {
		if p.dirty, memory.flights = newDirty(), len(flights); len(flights) == 0 {
			p.recycle(memory)
		}
		for _, f := range flights {
			p.flights[f.id] = f
			p.launch(f)
		}
	})
}

// gapless returns how many of the first runs follow on from each other.
func (rs runs) gapless() int {
	n := 1
	for n < len(rs) && rs[n].off == rs[n-1].end() {
		n++
	}
	return n
}

func (rs runs) inlined() (extents []meta.Extent) {
	for off := rs[0].off; off < rs.Len(); off += meta.MaxInline {
		b := make([]byte, min(meta.MaxInline, rs.Len()-off))
		rs.CopyAt(b, off)
		extents = append(extents, meta.Extent{Off: off, Len: int64(len(b)), Kind: meta.Inline, Bytes: b})
	}
	return extents
}

// sniff rules most files out as videos while their first bytes are at hand, which spares reading them back.
func sniff(n *meta.Inode, stretch runs) {
	n.Flags &^= meta.NotVideo
	var head [classify.SniffLen]byte
	if n.Flags&meta.HasVideo == 0 && stretch[0].off == 0 && stretch.Len() >= min(n.Size, classify.SniffLen) &&
		!classify.Sniff(head[:stretch.CopyAt(head[:], 0)]) {
		n.Flags |= meta.NotVideo
	}
}

// launch starts an attempt to write f. The caller holds the metadata's lock.
func (p *Pool) launch(f *flight) {
	done := make(chan struct{})
	if f.done, f.err = done, nil; p.intake.filling[f.class] == f {
		delete(p.intake.filling, f.class)
	}
	split := f.class.Tier != meta.Cold
	p.flying.Go(func() {
		// A stripe that came out narrow would be written again.
		claim := stripe.Accepted
		claim.Hurried = !split
		rec, err := p.Store.Write(f.id, f.class.Protection(p.scheme), f.content, claim)
		if errors.Is(err, ErrFull) && f.class.Pinned {
			// Room was promised at the pool's parity. The stripe counts as degraded until it can be raised.
			rec, err = p.Store.Write(f.id, meta.Class{Tier: meta.Cold}.Protection(p.scheme), f.content, claim)
		}
		if err == nil {
			err = p.DB.Update(func(tx *meta.Tx) error {
				tx.Place(rec)
				tx.OnSuccess(func() {
					if p.land(f); split {
						p.intake.landed[f.id] = rec
					}
					// Disks that went while it was on its way were judged without it.
					if split && p.Store.Health(rec).Margin() < 0 {
						p.LossChanged()
					}
					close(done)
				})
				return nil
			})
		}
		if err != nil {
			p.Log.WithError(err).Error("data is waiting in memory, because it could not be written")
			p.DB.Exclusively(func() { f.err = err; close(done) })
		} else if split {
			p.Store.WaitForReaders()
			p.DB.Exclusively(func() { delete(p.intake.landed, f.id) })
		}
	})
}

// land lets go of a flight's memory. The caller holds the metadata's lock.
func (p *Pool) land(f *flight) {
	if p.flights[f.id] == nil {
		return
	}
	delete(p.flights, f.id)
	if f.memory.flights--; f.memory.flights == 0 {
		p.recycle(f.memory)
	}
}

func (p *Pool) recycle(memory *sealed) {
	p.ledger.written(memory.Len())
	p.ledger.expire() // a short stripe takes as many inodes as a full one, which no promise counts
	memory.Reset()
}
