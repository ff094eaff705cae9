package stripe

import (
	"sync"

	"github.com/apprfs/apprfs/disks"
)

// Uncache makes the next read of these stripes come from the disks. It drops their blocks from the store's cache, and
// their shards from the kernel's, which holds those that were too small to go around it.
func (s *Store) Uncache(stripes map[ID]Record) {
	paths := map[*disks.Disk][]string{}
	for _, rec := range stripes {
		for i, id := range rec.Disks {
			if d := s.roster.Load().All[id]; d.Readable() {
				paths[d] = append(paths[d], rec.Shard(i).Path())
			}
		}
	}
	var wg sync.WaitGroup
	for d, names := range paths {
		wg.Go(func() {
			for _, name := range names {
				d.Uncache(name)
			}
		})
	}
	wg.Wait()
	s.cache.drop(func(r *run) bool { return stripes[r.shard.ID].Placed() })
}
