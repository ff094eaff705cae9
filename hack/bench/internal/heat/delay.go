package heat

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/store/meta"
)

const (
	readers  = 8
	readSize = 4 << 10
)

type mean struct {
	sum   time.Duration
	count int
}

func (m *mean) add(d time.Duration) {
	m.sum += d
	m.count++
}
func (m mean) milliseconds() float64 { return m.sum.Seconds() * 1000 / float64(m.count) }

// delays are those of all reads, and of the ones whose data shard, or first copy, is on a lost disk.
type delays struct{ all, degraded mean }

type request struct {
	file     int
	off      int64
	degraded bool
	got      [readSize]byte
	took     time.Duration
}

// readWithout times reads from a slice, with each run of so many neighbouring disks gone in turn.
func (r *tracedPool) readWithout(lost int, slice []int) (d delays) {
	rng := rand.New(rand.NewPCG(uint64(lost), 0))
	for first := range diskCount {
		var putBack []func()
		for i := range lost {
			putBack = append(putBack, r.rack.Pull(r.paths[(first+i)%diskCount]))
		}
		r.open(true)
		requests := make([]request, reads)
		for i := range requests {
			q := &requests[i]
			q.file = slice[(first*reads+i)%len(slice)]
			q.off = rng.Int64N(fileSize/readSize) * readSize
			q.degraded = r.homeIsGone(q)
		}
		r.serve(requests)
		for _, q := range requests {
			if !bytes.Equal(q.got[:], content(q.file)[q.off:][:readSize]) {
				panic("a read gave wrong bytes")
			}
			d.all.add(q.took)
			if q.degraded {
				d.degraded.add(q.took)
			}
		}
		r.Stop()
		for _, undo := range putBack {
			undo()
		}
	}
	return d
}

func (r *tracedPool) homeIsGone(q *request) (gone bool) {
	present := map[disks.ID]bool{}
	for _, m := range r.Members.Active() {
		present[m.ID] = m.Disk.Readable()
	}
	rig.Check(r.Files.Walk(r.inos[q.file], q.off, q.off+1, func(l meta.Located) error {
		s := l.DataIn
		gone = !present[s.Disks[(l.Data.Off+q.off-l.Off)*int64(s.Code.Data)/s.Length]]
		return nil
	}))
	return gone
}

func (r *tracedPool) serve(requests []request) {
	r.throttled.Store(true)
	defer r.throttled.Store(false)
	var wg sync.WaitGroup
	queue := make(chan *request)
	for range readers {
		wg.Go(func() {
			for q := range queue {
				r.Store.Trim() // the disks are measured, not the cache
				began := time.Now()
				rig.Must(r.ReadAt(r.inos[q.file], q.got[:], q.off))
				q.took = time.Since(began)
			}
		})
	}
	for i := range requests {
		queue <- &requests[i]
	}
	close(queue)
	wg.Wait()
}
