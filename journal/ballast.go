package journal

import (
	cryptorand "crypto/rand"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"github.com/apprfs/apprfs/disks"
)

// Ballast is files of noise that hold room and inodes on a disk, so that deletes can be logged after another
// program has filled it. Nothing reads them. All but the first have the suffix of unfinished files, which every
// reader of the format skips.
const (
	// firstPiece is the only one that any batch may use. The others are kept for work that frees room.
	firstPiece = Dir + "/ballast"
	// loanPiece is held for the caller of Journal.Ballast.
	loanPiece = firstPiece + "-loan" + disks.Unfinished

	firstPieceSize = 64 << 10
	// The small pieces are there for their inodes: a new epoch takes one, and a checkpoint three more.
	smallPieces    = 5
	smallPieceSize = 16 << 10
	maxPieceSize   = 4 << 20

	// deleteCost is about what it takes to log the deletion of one key.
	deleteCost = 32
)

// priority says how much of the ballast a write may use.
type priority uint8

const (
	routine priority = iota
	freesRoom
)

type piece struct {
	name string
	size int64
}

func (p piece) usableBy(prio priority) bool { return prio == freesRoom || p.name == firstPiece }

// ballastPlan is how much ballast each disk should hold.
type ballastPlan struct {
	// deletes is the room for logging the deletion of every key, and for copying the newest segment again.
	deletes int64
	loan    int64
}

// pieceSizes yields the sizes of the numbered pieces that hold so many bytes. They double, so that a growing plan only
// adds files.
func pieceSizes(bytes int64) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		size, total := int64(smallPieceSize), int64(0)
		for n := 1; n <= smallPieces || total < bytes; n++ {
			if n > smallPieces {
				size = min(max(2*size, firstPieceSize), maxPieceSize)
			}
			if !yield(size) {
				return
			}
			total += size
		}
	}
}

// ballastFor rounds bytes up to whole pieces.
func ballastFor(bytes int64) (total int64) {
	for size := range pieceSizes(bytes) {
		total += size
	}
	return total
}

// pieces lists the files, the most needed first.
func (plan ballastPlan) pieces() []piece {
	all := []piece{{firstPiece, firstPieceSize}}
	for size := range pieceSizes(plan.deletes) {
		all = append(all, piece{fmt.Sprintf("%s-%d%s", firstPiece, len(all), disks.Unfinished), size})
	}
	if plan.loan > 0 {
		all = append(all, piece{loanPiece, plan.loan})
	}
	return all
}

func isBallast(name string) bool { return strings.HasPrefix(name, firstPiece) }

// ballast is one disk's. Only one goroutine at a time changes it; mu lets others look, and is never held over I/O.
type ballast struct {
	disk *disks.Disk

	mu   sync.Mutex
	held []piece // smallest first
	// met is the plan that the pieces were last made to match.
	met      ballastPlan
	complete bool
}

func findBallast(d *disks.Disk) *ballast {
	b := &ballast{disk: d}
	entries, _ := d.List(Dir) // the catch-up that follows reports a failure
	for _, e := range entries {
		if name := Dir + "/" + e.Name; isBallast(name) {
			b.add(piece{name, e.Size})
		}
	}
	return b
}

func (b *ballast) add(p piece) {
	b.mu.Lock()
	defer b.mu.Unlock()
	at, _ := slices.BinarySearchFunc(b.held, p.size, func(q piece, size int64) int { return int(q.size - size) })
	b.held = slices.Insert(b.held, at, p)
}

func (b *ballast) list() []piece {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.held)
}

func (b *ballast) forget(p piece) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.held = slices.DeleteFunc(b.held, func(q piece) bool { return q == p })
	b.complete = false
}

// usable returns the bytes and inodes that a write could get from the ballast.
func (b *ballast) usable(prio priority) (r room) {
	for _, p := range b.list() {
		if p.usableBy(prio) {
			r.bytes += p.size
			r.inodes++
		}
	}
	return r
}

// take hands over the smallest piece of at least size bytes, or else the largest. The caller disposes of its file.
func (b *ballast) take(size int64, prio priority) (taken piece, ok bool) {
	for _, p := range b.list() {
		if !p.usableBy(prio) {
			continue
		}
		taken, ok = p, true
		if p.size >= size {
			break
		}
	}
	if ok {
		b.forget(taken)
	}
	return taken, ok
}

// dropOne deletes a piece, and reports whether there was one to delete.
func (b *ballast) dropOne(size int64, prio priority) bool {
	p, ok := b.take(size, prio)
	return ok && b.disk.Remove(p.name) == nil
}

// makeRoom deletes pieces until the disk has the room, or none is left, and returns them.
func (b *ballast) makeRoom(need room, prio priority) (dropped []piece) {
	for free := roomOn(b.disk); !free.covers(need); free = roomOn(b.disk) {
		p, ok := b.take(need.bytes-free.bytes, prio)
		if !ok || b.disk.Remove(p.name) != nil {
			break
		}
		dropped = append(dropped, p)
	}
	return dropped
}

// regain takes back what a write has left of the pieces that were deleted for it. Another program would take it
// otherwise, and each small batch would cost a whole piece.
func (b *ballast) regain(spent []piece) {
	for _, p := range slices.Backward(spent) {
		b.growAsFarAsFits(p)
	}
}

// growAsFarAsFits reports whether the piece has its full size now.
func (b *ballast) growAsFarAsFits(p piece) (whole bool) {
	if b.grow(p, 0) {
		return true
	}
	p.size = min(p.size, b.named(p.name).size+roomOn(b.disk).bytes+localMargin)
	b.grow(p, -localMargin)
	return false
}

// meets reports whether there is nothing for adjust to do.
func (b *ballast) meets(plan ballastPlan) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.complete && b.met == plan
}

// adjust deletes the pieces that the plan has no use for, and writes those that it lacks as far as there is room.
func (b *ballast) adjust(plan ballastPlan) {
	if b.meets(plan) {
		return
	}
	b.trim(plan)
	for _, p := range plan.pieces() {
		// The margin keeps it from taking back what has just been given up for a write.
		if !b.grow(p, firstPieceSize) {
			return
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.met, b.complete = plan, true
}

// trim deletes the pieces that the plan is not likely to need again soon.
func (b *ballast) trim(plan ballastPlan) {
	// A plan that swings about one size must not have the same piece written again and again, so one more
	// piece may stay. It swings by a whole segment with each new one, which is let be where that room is of no account.
	swing := min(maxSegment, b.disk.Usage().Free/1024)
	b.keepOnly(ballastPlan{plan.deletes + 1 + swing, plan.loan}.pieces())
}

func (b *ballast) keepOnly(pieces []piece) {
	for _, p := range b.list() {
		wanted := slices.ContainsFunc(pieces, func(q piece) bool { return q.name == p.name && q.size >= p.size })
		if !wanted && b.disk.Remove(p.name) == nil {
			b.forget(p)
		}
	}
}

// hoard takes all the room that the plan has a use for, down to the last block. It is for a journal that is being
// closed: what is left to another program now will be lacking at the next mount.
func (b *ballast) hoard(plan ballastPlan) {
	for _, p := range plan.pieces() {
		if !b.growAsFarAsFits(p) {
			return
		}
	}
}

// named returns the piece of that name, or one of no size.
func (b *ballast) named(name string) piece {
	for _, p := range b.list() {
		if p.name == name {
			return p
		}
	}
	return piece{}
}

// grow writes a piece, unless it is there already, if that leaves so many bytes free. It reports whether it is there.
func (b *ballast) grow(p piece, leave int64) bool {
	old := b.named(p.name)
	need := room{bytes: p.size - old.size + leave}
	if old.name == "" {
		need.inodes = 1
	}
	if old.size >= p.size {
		return true
	} else if !roomOn(b.disk).covers(need) {
		return false
	}
	b.forget(old)
	err := b.disk.Write(p.name, func(w disks.Writer) error {
		for left := p.size; left > 0; left -= readAhead {
			if err := w.Write(noise(min(left, readAhead))); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		b.add(p)
	}
	return err == nil
}

// noise returns bytes that a compressing filesystem cannot store in less room.
func noise(n int64) []byte {
	var seed [32]byte
	cryptorand.Read(seed[:])
	b := make([]byte, n)
	_, _ = rand.NewChaCha8(seed).Read(b) // it cannot fail, and is much faster than the kernel's
	return b
}
