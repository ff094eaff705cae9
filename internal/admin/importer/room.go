package importer

import (
	"context"
	"math"
	"sync"
)

const (
	// maxPending and maxPendingFiles bound what has been copied and is not yet removed from its source.
	maxPending      = 1 << 30
	maxPendingFiles = 8192
)

// room decides which drive may copy next when files are moved.
//
// A pool writes to all its drives, but a move frees room on only one. If that left some drive full, stripes would have
// to be narrower and take more room for good. So while any drive is short, the one with the least room goes first, and
// copies wait for their sources to be removed before they take much of what is left.
type room struct {
	moving bool
	// hurry asks for the waiting sources to be removed now.
	hurry func()

	mu      sync.Mutex
	changed sync.Cond
	drives  map[*drive]*driveRoom
	// bytes and files are of the claims that have not been released.
	bytes, files int64
}

type driveRoom struct {
	// free is as last measured, and freeing what the claims will add to it.
	free, freeing int64
	finished      bool
}

// claim is a file's share of what is pending.
type claim struct {
	drive               *drive
	bytes, files, frees int64
}

func newRoom(drives []*drive, moving bool, hurry func()) *room {
	r := &room{moving: moving, hurry: hurry, drives: map[*drive]*driveRoom{}}
	r.changed.L = &r.mu
	for _, d := range drives {
		if d.shared {
			r.drives[d] = &driveRoom{free: d.free()}
		}
	}
	return r
}

// admit waits for a file's turn.
func (r *room) admit(ctx context.Context, j job) (claim, error) {
	if !r.moving {
		return claim{}, nil
	}
	c := claim{drive: j.names[0].source.drive, bytes: j.size, files: int64(len(j.names)), frees: j.frees}
	r.mu.Lock()
	defer r.mu.Unlock()
	for !r.hasTurn(c.drive) || !r.fits(c) {
		if err := ctx.Err(); err != nil {
			return claim{}, err
		} else if r.hasTurn(c.drive) {
			r.hurry()
		}
		r.changed.Wait()
	}
	r.book(c, 1)
	// Removals start at half the limit, so that copying goes on meanwhile.
	if 2*r.bytes > r.limit() || 2*r.files > maxPendingFiles {
		r.hurry()
	}
	return c, nil
}

// hasTurn holds for at least one of the drives that have not finished.
func (r *room) hasTurn(d *drive) bool {
	least, short := int64(math.MaxInt64), false
	for other, at := range r.drives {
		if !at.finished {
			least = min(least, at.free+at.freeing)
			short = short || at.free+at.freeing < other.size/4
		}
	}
	at := r.drives[d]
	return !short || at != nil && at.free+at.freeing <= least+least/4
}

func (r *room) fits(c claim) bool {
	return r.files == 0 || r.bytes+c.bytes <= r.limit() && r.files+c.files <= maxPendingFiles
}

func (r *room) limit() int64 {
	limit := int64(maxPending)
	for _, at := range r.drives {
		limit = min(limit, at.free/2)
	}
	return limit
}

// book adds a claim, or with -1 takes it away.
func (r *room) book(c claim, sign int64) {
	r.bytes += sign * c.bytes
	r.files += sign * c.files
	if at := r.drives[c.drive]; at != nil {
		at.freeing += sign * c.frees
	}
	r.changed.Broadcast()
}

// release ends the claims of files that have been removed or given up, and measures the drives again.
func (r *room) release(claims ...claim) {
	if !r.moving {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for d, at := range r.drives {
		at.free = d.free()
	}
	for _, c := range claims {
		r.book(c, -1)
	}
}

// finished says that a drive has nothing more to copy, so that the others need not wait for it.
func (r *room) finished(d *drive) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if at := r.drives[d]; at != nil {
		at.finished = true
	}
	r.changed.Broadcast()
}

// wake makes those who wait look at their context.
func (r *room) wake() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changed.Broadcast()
}
