package meta

import (
	"context"
	"errors"
	"time"

	"github.com/apprfs/apprfs/internal/store/stripe"
)

// MaxSize bounds a file's size.
const MaxSize = 1 << 60

// Reasons why an inode cannot be used.
var (
	ErrStale   = errors.New("the file has been deleted")
	ErrIsDir   = errors.New("is a directory")
	ErrInvalid = errors.New("invalid argument")
)

// Now returns the present time.
func Now() Time { return TimeOf(time.Now()) }

// Existing returns an inode, or ErrStale.
func (tx *Tx) Existing(ino Ino) (*Inode, error) {
	if n := tx.Inode(ino); n != nil {
		return n, nil
	}
	return nil, ErrStale
}

// Regular is Existing for a regular file.
func (tx *Tx) Regular(ino Ino) (*Inode, error) {
	n, err := tx.Existing(ino)
	switch {
	case err != nil:
		return nil, err
	case n.IsDir():
		return nil, ErrIsDir
	case !n.IsFile():
		return nil, ErrInvalid
	}
	return n, nil
}

// Located is an extent with the stripes of its pieces. They stay readable for as long as a stripe.Store.Hold that
// was taken before it was looked up.
type Located struct {
	Extent
	DataIn, DeltaIn Stripe
}

// Locate looks up the stripes of an extent.
func (tx *Tx) Locate(e Extent) Located {
	l := Located{Extent: e}
	if e.Kind == Plain || e.Kind == Split {
		l.DataIn = tx.NeedStripe(e.Data.Stripe)
	}
	if e.Kind == Split {
		l.DeltaIn = tx.NeedStripe(e.Delta.Stripe)
	}
	return l
}

// Clip is Extent.Clip.
func (l Located) Clip(from, to int64) Located {
	l.Extent = l.Extent.Clip(from, to)
	return l
}

// RoomFor returns the room that some of the stripe's bytes take, with their parity.
func (s Stripe) RoomFor(bytes int64) int64 {
	if !s.Placed() {
		return bytes
	}
	if s.Set == nil {
		return bytes * int64(s.Code.Shards()) / int64(s.Code.Data)
	}
	guarded := int64(0)
	for _, m := range s.Set.Members {
		if m.Guarded() {
			guarded += m.Length
		}
	}
	return bytes + int64(float64(bytes)*float64(s.Set.Stored())/float64(max(guarded, s.Length)))
}

// Read returns what fn finds in a view of db.
func Read[T any](db *DB, fn func(*Tx) T) (value T, err error) {
	err = db.View(func(tx *Tx) error {
		value = fn(tx)
		return nil
	})
	return value, err
}

// Inode returns an inode, or ErrStale.
func (db *DB) Inode(ino Ino) (n *Inode, err error) {
	err = db.View(func(tx *Tx) error {
		n, err = tx.Existing(ino)
		return err
	})
	return n, err
}

// Stripe returns a stripe. If there is none, the result is not Placed.
func (db *DB) Stripe(id stripe.ID) (Stripe, error) {
	return Read(db, func(tx *Tx) Stripe {
		s, _ := tx.Stripe(id)
		return s
	})
}

// PathOf returns one of a file's paths from the pool's root, for a message. It is "" if there is none.
func (db *DB) PathOf(ino Ino) string {
	path, _ := Read(db, func(tx *Tx) string { // the message is worth having without it
		if n := tx.Inode(ino); n != nil {
			return tx.Path(n.Home)
		}
		return ""
	})
	return path
}

// FirstExtents returns the first few extents of a range, clipped to it. A deleted file has none.
func (db *DB) FirstExtents(ino Ino, from, to int64) ([]Located, error) {
	const most = 256
	return Read(db, func(tx *Tx) (found []Located) {
		n := tx.Inode(ino)
		if n == nil {
			return nil
		}
		for e := range tx.Extents(n, from, to) {
			found = append(found, tx.Locate(e).Clip(from, to))
			if len(found) == most {
				break
			}
		}
		return found
	})
}

// NewStripeID returns an ID that no stripe has, and that is above all that do.
func (db *DB) NewStripeID() stripe.ID { return stripe.ID(db.nextStripe.Add(1) - 1) }

// EachStripe passes on the placed stripes and the sets from an ID on, but none that is made meanwhile. Home shards come
// only as members of their sets. It holds no lock while fn runs.
func (db *DB) EachStripe(ctx context.Context, from stripe.ID, fn func(Stripe) error) error {
	return db.EachRecord(ctx, from, func(s Stripe) error {
		if s.IsHomeShard() {
			return nil
		}
		return fn(s)
	})
}

// EachRecord is EachStripe with the home shards by themselves too. Only so is none missed: one may move meanwhile from a
// set that is yet to come to a new one.
func (db *DB) EachRecord(ctx context.Context, from stripe.ID, fn func(Stripe) error) error {
	const batch = 256
	end := stripe.ID(db.nextStripe.Load())
	for from < end {
		found, err := Read(db, func(tx *Tx) []Stripe { return tx.Stripes(from, batch) })
		if err != nil || len(found) == 0 {
			return err
		}
		for _, s := range found {
			if err := ctx.Err(); err != nil {
				return err
			}
			from = s.ID + 1
			if !s.Placed() || s.ID >= end {
				continue
			}
			if err := fn(s); err != nil {
				return err
			}
		}
	}
	return nil
}
