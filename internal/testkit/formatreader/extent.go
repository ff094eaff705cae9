package formatreader

import (
	"fmt"
	"slices"
)

// Kind is the kind of an extent.
type Kind int

// The kinds of extent.
const (
	Hole Kind = iota
	Plain
	Inline
	Split
)

// Piece is a run of a stripe's bytes.
type Piece struct {
	Stripe         StripeID
	Offset, Length int64
}

func (r *record) piece() Piece { return Piece{StripeID(r.number()), r.size(), r.size()} }

// Extent is the value of a key e.
type Extent struct {
	Kind       Kind
	Start, End int64
	Pieces     []Piece // a plain extent's, or a split one's key piece and delta piece

	inline            []byte
	window, mapLength int64
}

// Extents returns a file's extents, in order.
func (p *Pool) Extents(n Inode) (all []Extent, err error) {
	var at int64
	for _, k := range p.Keys('e', uint64(n.Ino)) {
		r := p.value(k)
		e := Extent{Kind: Kind(r.upTo(int64(Split))), End: int64(keyNumber(k, 1))}
		e.Start = e.End - r.size()
		switch e.Kind {
		case Plain:
			e.Pieces = []Piece{{StripeID(r.number()), r.size(), e.End - e.Start}}
		case Inline:
			e.inline = r.bytes()
		case Split:
			e.Pieces = []Piece{r.piece(), r.piece()}
			e.window = r.size()
			e.mapLength = r.size()
		}
		if err := r.end(); err != nil {
			return nil, fmt.Errorf("extent of inode %d up to %d: %w", n.Ino, e.End, err)
		}
		if e.Start != at {
			return nil, fmt.Errorf("inode %d has an extent from %d after one up to %d", n.Ino, e.Start, at)
		}
		all = append(all, e)
		at = e.End
	}
	if at != n.Mapped || at > n.Size {
		return nil, fmt.Errorf("inode %d has extents up to %d, mapped %d and size %d", n.Ino, at, n.Mapped, n.Size)
	}
	return all, nil
}

// Content returns a file's bytes.
func (p *Pool) Content(n Inode) ([]byte, error) {
	extents, err := p.Extents(n)
	if err != nil {
		return nil, err
	}
	content := make([]byte, n.Size)
	var data int64
	for _, e := range extents {
		b := e.inline
		switch e.Kind {
		case Hole:
			continue
		case Plain:
			b, err = p.piece(e.Pieces[0])
		case Split:
			b, err = p.join(e)
		}
		if err == nil && int64(len(b)) != e.End-e.Start {
			err = fmt.Errorf("it has %d bytes", len(b))
		}
		if err != nil {
			return nil, fmt.Errorf("extent %d-%d of inode %d: %w", e.Start, e.End, n.Ino, err)
		}
		data += int64(copy(content[e.Start:], b))
	}
	if data != n.Data {
		return nil, fmt.Errorf("inode %d has %d bytes of data, not %d", n.Ino, data, n.Data)
	}
	return content, nil
}

func (p *Pool) piece(at Piece) ([]byte, error) {
	b, err := p.stripeBytes(at.Stripe)
	if err != nil {
		return nil, err
	}
	if at.Offset+at.Length > int64(len(b)) {
		return nil, fmt.Errorf("%+v lies outside its stripe of %d bytes", at, len(b))
	}
	return b[at.Offset:][:at.Length], nil
}

// join puts a split extent's window together, and returns the extent's part of it.
func (p *Pool) join(e Extent) ([]byte, error) {
	keyPiece, err := p.piece(e.Pieces[0])
	if err != nil {
		return nil, err
	}
	deltaPiece, err := p.piece(e.Pieces[1])
	if err != nil {
		return nil, err
	}
	key, delta := record{rest: keyPiece}, record{rest: deltaPiece}
	isDelta, err := parseFrameMap(key.take(int(e.mapLength)), e.window, int64(len(keyPiece)+len(deltaPiece)))
	if err != nil {
		return nil, fmt.Errorf("frame map: %w", err)
	}
	window := make([]byte, 0, len(isDelta))
	for len(isDelta) > 0 {
		from, n := &key, slices.Index(isDelta, !isDelta[0])
		if isDelta[0] {
			from = &delta
		}
		if n < 0 {
			n = len(isDelta)
		}
		window = append(window, from.take(n)...)
		isDelta = isDelta[n:]
	}
	if key.end() != nil || delta.end() != nil || e.Start < e.window || e.End > e.window+int64(len(window)) {
		return nil, fmt.Errorf("the frame map does not fit %+v", e)
	}
	return window[e.Start-e.window : e.End-e.window], nil
}
