package trash

import (
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

const (
	// MaxScratch bounds the scratch queue, which programs that churn files would otherwise grow without end.
	MaxScratch = 250_000
	// evictStep is how many entries one transaction removes.
	evictStep = 128
	// EntryRoom is about what a file's records take of each disk, in the journal's log and checkpoints.
	EntryRoom = 512
)

// Update runs a transaction that deletes.
type Update func(func(*meta.Tx) error) error

// Eviction is what has left the trash. Its room is free once the orphans have been reclaimed.
type Eviction struct {
	Entries int64
	// Room is on all disks together.
	Room int64
}

// GiveWay lets go of about so much room, from the first queue that has entries.
func (b *Bin) GiveWay(update Update, room int64) (Eviction, error) {
	queue := meta.ScratchQueue
	if b.Totals().Entries[queue] == 0 {
		queue = meta.MainQueue
	}
	return b.evict(update, queue, func(_ meta.TrashEntry, gone Eviction) bool { return gone.Room < room })
}

// Expire lets go of what has been kept for long enough, and of scratch beyond MaxScratch.
func (b *Bin) Expire(update Update, now time.Time) error {
	excess := b.Totals().Entries[meta.ScratchQueue] - MaxScratch
	for queue := range meta.TrashQueues {
		_, err := b.evict(update, queue, func(e meta.TrashEntry, gone Eviction) bool {
			return b.hasExpired(e, now) || queue == meta.ScratchQueue && gone.Entries < excess
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *Bin) hasExpired(e meta.TrashEntry, now time.Time) bool {
	return b.Time() == 0 || now.Sub(e.Deleted.Time()) >= b.Time()
}

// Empty lets go of all that has been deleted so far.
func (b *Bin) Empty(update Update) error {
	end := b.Totals().NextSerial
	for queue := range meta.TrashQueues {
		if _, err := b.evict(update, queue, func(e meta.TrashEntry, _ Eviction) bool { return e.ID.Serial < end }); err != nil {
			return err
		}
	}
	return nil
}

// evict removes a queue's oldest entries for as long as they are due. If none is, it changes nothing.
func (b *Bin) evict(update Update, queue meta.TrashQueue, due func(meta.TrashEntry, Eviction) bool) (gone Eviction, err error) {
	for {
		oldest, err := meta.Read(b.parts.DB, func(tx *meta.Tx) []meta.TrashEntry { return b.oldest(tx, queue, 1) })
		if err != nil || len(oldest) == 0 || !due(oldest[0], gone) {
			return gone, err
		}
		err = update(func(tx *meta.Tx) error {
			after, head := gone, b.heads[queue]
			for _, e := range b.oldest(tx, queue, evictStep) {
				if !due(e, after) {
					break
				}
				after.Entries++
				after.Room += b.remove(tx, e)
				head = e.ID.Serial + 1
			}
			b.noteTotals(tx)
			tx.OnSuccess(func() { gone, b.heads[queue] = after, head })
			return nil
		})
		if err != nil {
			return gone, err
		}
	}
}

func (b *Bin) oldest(tx *meta.Tx, queue meta.TrashQueue, limit int) (found []meta.TrashEntry) {
	if tx.Trash().Totals().Entries[queue] == 0 {
		return nil
	}
	for e := range tx.Trash().Entries(meta.TrashID{Queue: queue, Serial: b.heads[queue]}) {
		found = append(found, e)
		if len(found) == limit {
			break
		}
	}
	return found
}

// remove deletes an entry, has its file freed if it held that, and returns the room.
func (b *Bin) remove(tx *meta.Tx, e meta.TrashEntry) (room int64) {
	room = EntryRoom * int64(b.parts.Store.Writable())
	n := tx.Inode(e.Ino)
	if hold, held := tx.Trash().HoldOn(n); held && hold.By == e.ID {
		tx.Trash().Release(n)
		tx.PutInode(n)
		b.parts.Orphans.Add(tx, n.Ino)
		room += b.roomOf(hold.Weight, 0)
	}
	tx.Trash().Remove(e)
	return room
}
