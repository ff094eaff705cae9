package trash

import (
	"cmp"
	"slices"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

// Item is a name that can be brought back.
type Item struct {
	meta.TrashEntry
	Size int64
}

// List returns some items from a serial on, oldest first, and the serial with which to go on. That is 0 at the end.
func (b *Bin) List(from meta.TrashSerial, now time.Time) (items []Item, next meta.TrashSerial, err error) {
	const page = 512
	err = b.parts.DB.View(func(tx *meta.Tx) error {
		var entries []meta.TrashEntry
		for queue := range meta.TrashQueues {
			enough := len(entries) + page + 1
			for e := range tx.Trash().Entries(meta.TrashID{Queue: queue, Serial: max(from, b.heads[queue])}) {
				entries = append(entries, e)
				if len(entries) == enough {
					break
				}
			}
		}
		slices.SortFunc(entries, func(a, b meta.TrashEntry) int { return cmp.Compare(a.ID.Serial, b.ID.Serial) })
		items, next = nil, 0
		if len(entries) > page {
			entries, next = entries[:page], entries[page].ID.Serial
		}
		for _, e := range entries {
			if n := restorable(tx, e); n != nil && !e.Restored && !b.hasExpired(e, now) {
				items = append(items, Item{e, n.Size})
			}
		}
		return nil
	})
	return items, next, err
}

// restorable returns an entry's inode. That of a hard link may have been freed with another of its names.
func restorable(tx *meta.Tx, e meta.TrashEntry) *meta.Inode {
	if n := tx.Inode(e.Ino); n != nil && (n.Links > 0 || n.Flags&meta.Trashed != 0) {
		return n
	}
	return nil
}
