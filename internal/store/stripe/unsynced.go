package stripe

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/apprfs/apprfs/disks"
)

// Unsynced is a stripe whose shards can be read, but may not survive a power cut. No batch of the journal may name
// it until Sync has succeeded.
type Unsynced struct {
	Record Record

	disks []*disks.Disk
	// files holds, by shard, those that wait for Sync, and failures what went wrong with each.
	files    []disks.Writer
	failures []error
}

// Durable reports whether every shard has been synced.
func (u *Unsynced) Durable() bool {
	return u.Err() == nil && !slices.ContainsFunc(u.files, func(w disks.Writer) bool { return w != nil })
}

// Err returns why Sync failed. The stripe must then be written anew: a second sync could succeed without the data.
func (u *Unsynced) Err() error { return errors.Join(u.failures...) }

// keepOpen returns a fileMaker that leaves a shard unsynced if its room could be reserved.
func (u *Unsynced) keepOpen() fileMaker {
	return func(d *disks.Disk, name string, fill func(disks.Writer) error) error {
		w, err := d.Create(name)
		if err != nil {
			return err
		}
		reserved := disks.Reserve(w, u.Record.ShardSize())
		if err := fill(w); err != nil {
			return cmp.Or(err, w.Close())
		} else if !reserved {
			return cmp.Or(w.Sync(), w.Close())
		}
		u.files[slices.Index(u.disks, d)] = w
		return nil
	}
}

// abandon closes the files of a stripe that is about to be deleted.
func (u *Unsynced) abandon() {
	for _, w := range u.files {
		if w != nil {
			_ = w.Close() // nothing in it counts
		}
	}
}

// Sync makes stripes durable. Each file is synced for itself, which reports its own errors on every kernel and waits
// for no other program's data, as syncfs would. The calls are made at once, so a filesystem answers them all with one
// commit. That commit's failure may be told to only one of them, so it counts for every shard on that disk.
func Sync(batch ...*Unsynced) {
	var wg sync.WaitGroup
	var mu sync.Mutex
	failed := map[*disks.Disk]error{}
	for _, u := range batch {
		for i, w := range u.files {
			if w == nil {
				continue
			}
			wg.Go(func() {
				err := cmp.Or(w.Sync(), w.Close())
				mu.Lock()
				defer mu.Unlock()
				failed[u.disks[i]] = cmp.Or(failed[u.disks[i]], err)
			})
		}
	}
	wg.Wait()
	for _, u := range batch {
		for i, d := range u.disks {
			if u.files[i] != nil {
				// The disk has a fault if the failure was told to a caller outside the batch.
				u.failures[i] = cmp.Or(failed[d], d.Fault())
				u.files[i] = nil
			}
		}
	}
}
