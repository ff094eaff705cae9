package spare

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// orderLife is how long a list of the videos is used before it is made again.
const orderLife = time.Minute

// videoOrder goes through the stripes at one level, by the size of their videos. Taking parity from the largest
// videos first, and giving it to the smallest, keeps the most files exact.
type videoOrder struct {
	db           *meta.DB
	largestFirst bool

	level  int
	listed time.Time
	videos []video // those that are left
	// passed holds how far each video has been gone through at this level.
	passed map[meta.Ino]int64
	// rest is where the search goes on for stripes that no video's turn has brought.
	rest stripe.ID
}

type video struct {
	ino  meta.Ino
	size int64
}

// reset has all videos gone through again.
func (o *videoOrder) reset() { o.passed = nil }

// next returns a few stripes that want accepts, in order. It returns none only once it has looked at every stripe.
func (o *videoOrder) next(ctx context.Context, level int, want func(meta.Stripe) bool) ([]meta.Stripe, error) {
	if level != o.level || o.passed == nil {
		*o = videoOrder{db: o.db, largestFirst: o.largestFirst, level: level, passed: map[meta.Ino]int64{}}
	}
	for fresh := false; ; {
		if len(o.videos) == 0 && fresh {
			return o.remaining(ctx, want)
		}
		// A small pool's list costs so little that it is always made anew, so that it has the newest videos.
		if !fresh && (len(o.videos)+len(o.passed) < 1000 || len(o.videos) == 0 || time.Since(o.listed) > orderLife) {
			if err := o.list(ctx); err != nil {
				return nil, err
			}
			fresh = true
			continue
		} else if len(o.videos) == 0 {
			continue
		}
		if found, err := o.fromFirst(want); err != nil || len(found) > 0 {
			return found, err
		} else if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
}

func (o *videoOrder) list(ctx context.Context) error {
	const batch = 1024
	var all []video
	for from := meta.Ino(0); ctx.Err() == nil; {
		found, err := meta.Read(o.db, func(tx *meta.Tx) (found []video) {
			for _, ino := range tx.Videos(from, batch) {
				found = append(found, video{ino, tx.NeedInode(ino).Size})
			}
			return found
		})
		if err != nil {
			return err
		} else if len(found) == 0 {
			break
		}
		from = found[len(found)-1].ino + 1
		all = append(all, slices.DeleteFunc(found, func(v video) bool { return o.passed[v.ino] >= v.size })...)
	}
	slices.SortStableFunc(all, o.compare)
	o.videos = all
	o.listed = time.Now()
	return ctx.Err()
}

func (o *videoOrder) compare(a, b video) int {
	if o.largestFirst {
		return cmp.Compare(b.size, a.size)
	}
	return cmp.Compare(a.size, b.size)
}

// fromFirst returns the first stripes that it finds in the first video, and moves on if there are none.
func (o *videoOrder) fromFirst(want func(meta.Stripe) bool) (found []meta.Stripe, err error) {
	v := o.videos[0]
	extents, err := o.db.FirstExtents(v.ino, o.passed[v.ino], meta.MaxSize)
	if err != nil {
		return nil, err
	} else if len(extents) == 0 {
		o.passed[v.ino] = max(v.size, o.passed[v.ino])
		o.videos = o.videos[1:]
		return nil, nil
	}
	for _, l := range extents {
		s := l.DeltaIn
		if s.IsHomeShard() {
			if s, err = o.db.Stripe(s.Set.ID); err != nil {
				return nil, err
			}
		}
		known := slices.ContainsFunc(found, func(other meta.Stripe) bool { return other.ID == s.ID })
		if !known && want(s) && !o.waitsForAnother(s, v) {
			found = append(found, s)
		}
	}
	// The caller may not take them all, so these extents are passed only once they have no more.
	if len(found) == 0 {
		o.passed[v.ino] = extents[len(extents)-1].End()
	}
	return found, nil
}

// waitsForAnother reports whether a stripe also holds a smaller video, whose turn to lose parity has yet to come.
func (o *videoOrder) waitsForAnother(s meta.Stripe, v video) bool {
	if !o.largestFirst {
		return false
	}
	waits, _ := meta.Read(o.db, func(tx *meta.Tx) bool { // the search of all stripes finds it otherwise
		for _, u := range tx.GuardedUsers(s) {
			if u.Ino != v.ino && tx.NeedInode(u.Ino).Size < v.size {
				return true
			}
		}
		return false
	})
	return waits
}

var errEnough = errors.New("enough for now")

// remaining finds the stripes that were still being written when their video had its turn.
func (o *videoOrder) remaining(ctx context.Context, want func(meta.Stripe) bool) ([]meta.Stripe, error) {
	return search(ctx, o.db, &o.rest, want)
}

// search returns the next few stripes that want accepts, from a cursor on and then from the start.
func search(ctx context.Context, db *meta.DB, cursor *stripe.ID, want func(meta.Stripe) bool) (found []meta.Stripe, err error) {
	const few = 32
	for {
		from := *cursor
		err := db.EachStripe(ctx, from, func(s meta.Stripe) error {
			if want(s) {
				found = append(found, s)
			}
			if len(found) == few {
				return errEnough
			}
			return nil
		})
		switch {
		case len(found) > 0:
			*cursor = found[0].ID
			return found, nil
		case err != nil || from == 0:
			return nil, err
		}
		*cursor = 0
	}
}
