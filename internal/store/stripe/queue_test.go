package stripe

import (
	"bytes"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// diskLog records the reads of each disk.
type diskLog struct {
	mu       sync.Mutex
	names    map[string][]string // the file of each read
	underWay map[string]int
	overlaps int
}

// logReads makes each read take as long as delay says, on the simulated clock.
func (b *bench) logReads(delay func(fakedisk.Call) time.Duration) *diskLog {
	log := &diskLog{names: map[string][]string{}, underWay: map[string]int{}}
	b.Trim()
	b.rack.SetHook(func(c fakedisk.Call) error {
		if c.Op != fakedisk.Read {
			return nil
		}
		log.mu.Lock()
		log.names[c.Disk] = append(log.names[c.Disk], c.Name)
		log.overlaps += log.underWay[c.Disk]
		log.underWay[c.Disk]++
		log.mu.Unlock()
		time.Sleep(delay(c))
		log.mu.Lock()
		defer log.mu.Unlock()
		log.underWay[c.Disk]--
		return nil
	})
	return log
}

func (l *diskLog) count() (reads int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, names := range l.names {
		reads += len(names)
	}
	return reads
}

func each(delay time.Duration) func(fakedisk.Call) time.Duration {
	return func(fakedisk.Call) time.Duration { return delay }
}

// writeMore returns so many stripes with the bench's bytes, the first being its own.
func (b *bench) writeMore(count int) []Record {
	all := []Record{b.rec}
	for len(all) < count {
		rec, err := b.Write(ID(len(all)+1), plain, flat(b.data), Claim{Depth: Workspace})
		b.must(err)
		all = append(all, rec)
	}
	return all
}

func (b *bench) wantRead(rec Record, off, n int64) {
	b.t.Helper()
	got := make([]byte, n)
	if err := b.ReadAt(rec, got, off); err != nil || !bytes.Equal(got, b.data[off:off+n]) {
		b.t.Fatalf("%d bytes from %d of stripe %d are not exact: %v", n, off, rec.ID, err)
	}
}

func TestReadAheadAsksEachDiskInOrderAndOneAtATime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*2*maxRun*Payload)
		all := b.writeMore(3)
		log := b.logReads(each(10 * time.Millisecond))
		for _, rec := range all {
			b.Prefetch(rec, 0, rec.Length)
		}
		for _, rec := range all {
			b.wantRead(rec, 0, rec.Length)
		}
		if log.count() != 3*5*2 || log.overlaps > 0 {
			t.Errorf("%d reads, of which %d overlapped", log.count(), log.overlaps)
		}
		for disk, names := range log.names {
			if !slices.IsSorted(names) {
				t.Errorf("%s was asked for %q", disk, names)
			}
		}
	})
}

func TestALongQueueIsNotTakenForASlowDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const blocks = 40
		b := newBench(t, plain, 5*blocks*Payload)
		log := b.logReads(each(slowRun / 2))
		r := b.newReader(b.rec)
		for block := range blocks {
			r.prefetch(block, block+1, 1)
		}
		began := time.Now()
		b.wantRead(b.rec, (blocks-1)*Payload, Payload)
		if time.Since(began) < 2*disks.Patience || log.count() != blocks || log.overlaps > 0 {
			t.Errorf("after %v there had been %d reads, of which %d overlapped", time.Since(began), log.count(), log.overlaps)
		}
	})
}

func TestReadsGoAroundADiskThatIsSlowButNeverStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const blocks = 40
		b := newBench(t, plain, 5*blocks*Payload)
		slow := b.disk(0).Path
		b.logReads(func(c fakedisk.Call) time.Duration {
			return map[string]time.Duration{slow: disks.Patience * 9 / 10}[c.Disk]
		})
		r := b.newReader(b.rec)
		for block := range blocks {
			r.prefetch(block, block+1, 1)
		}
		began := time.Now()
		for block := range int64(blocks) {
			b.wantRead(b.rec, block*Payload, Payload)
		}
		if took := time.Since(began); took > 4*disks.Patience {
			t.Errorf("the reads took %v", took)
		}
		time.Sleep(time.Minute)
	})
}

func TestAStuckReadAheadDoesNotHoldUpTheBlocksBehindIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*2*maxRun*Payload)
		b.without(0b11100000) // nothing can be decoded
		b.rack.Spoil(b.disk(0).Path, b.rec.Shard(0).Path(), fakedisk.Sector{From: 8192, To: 8704, Delay: 15 * time.Second})
		b.Prefetch(b.rec, 0, 2*maxRun*Payload)
		began := time.Now()
		b.wantRead(b.rec, maxRun*Payload, Payload)
		if took := time.Since(began); took > 2*disks.Patience {
			t.Errorf("the read took %v", took)
		}
		time.Sleep(time.Minute)
	})
}

func TestReadAheadThatIsDroppedIsNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*2*maxRun*Payload)
		log := b.logReads(each(10 * time.Millisecond))
		b.Prefetch(b.rec, 0, b.rec.Length)
		synctest.Wait()
		b.Trim()
		time.Sleep(time.Second)
		b.cache.mu.Lock()
		defer b.cache.mu.Unlock()
		if log.count() != 5 || b.cache.loading != 0 || len(b.cache.queues) != 0 {
			t.Errorf("%d reads, with %d bytes loading and %d queues left", log.count(), b.cache.loading, len(b.cache.queues))
		}
	})
}

func TestAFastReaderLeavesASlowOnesReadAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*maxRun*Payload)
		b.cache.limit = 12 << 20
		all := b.writeMore(5)
		log := b.logReads(each(time.Millisecond))
		b.Prefetch(b.rec, 0, b.rec.Length)
		for _, rec := range all[1:] {
			b.wantRead(rec, 0, rec.Length)
		}
		before := log.count()
		b.wantRead(b.rec, 0, b.rec.Length)
		if log.count() != before {
			t.Errorf("%d runs were read again", log.count()-before)
		}
	})
}

func TestTheCacheGivesSpareMemoryBackToWriters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*maxRun*Payload)
		b.cache = newCache(2<<20, 4<<20, b.noteSlowFailure)
		idle := b.Reach(1)
		b.wantRead(b.rec, 0, b.rec.Length)
		if b.cache.held != 5<<20 {
			t.Fatalf("an idle pool's cache holds %d", b.cache.held)
		}
		b.writeMore(2)
		if b.cache.held > 2<<20 || b.Reach(1) >= idle {
			t.Errorf("beside a writer it holds %d, and reaches %d", b.cache.held, b.Reach(1))
		}
		time.Sleep(2 * spareDelay)
		if b.Reach(1) != idle {
			t.Errorf("afterwards it reaches %d, not %d", b.Reach(1), idle)
		}
	})
}

func TestOnlyDisksThatNeedItAreReadFarAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*2*maxRun*Payload)
		for _, delay := range []time.Duration{quickRun / 2, 6 * time.Millisecond, quickRun / 2} {
			for range 3 {
				b.logReads(each(delay))
				b.Prefetch(b.rec, 0, b.rec.Length)
				b.wantRead(b.rec, 0, b.rec.Length)
				synctest.Wait()
			}
			if reach := b.Reach(1); (reach > quickReach) != (delay > quickRun) {
				t.Errorf("at %v a run, the reach is %d", delay, reach)
			}
		}
	})
}

func TestScrubberKeepsEveryDiskBusyAndReadsEachByteOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*sliceBlocks(8)*Payload)
		all := b.writeMore(8)
		// Each disk is slow in one stripe, as if it had to seek.
		const read, seek = 5 * time.Millisecond, 10 * time.Millisecond
		log := b.logReads(func(c fakedisk.Call) time.Duration {
			if shard, _ := ParsePath(c.Name); c.Disk == b.all[shard.ID-1].Path {
				return read + seek
			}
			return read
		})
		sc, began := b.NewScrubber(), time.Now()
		for _, rec := range all {
			sc.Expect(rec)
		}
		for _, rec := range all {
			b.must(sc.Scrub(rec))
			if len(b.Flaws(rec)) > 0 || sc.ahead > b.opts.Cache {
				t.Errorf("flaws: %v, with %d bytes read ahead", b.Flaws(rec), sc.ahead)
			}
		}
		if took := time.Since(began); took > 8*read+2*seek || log.count() != 8*8 || sc.ahead != 0 {
			t.Errorf("it took %v and %d reads, and left %d bytes", took, log.count(), sc.ahead)
		}
	})
}

func TestScrubberReadsAStripeAgainThatHasChangedSinceItWasExpected(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 1<<20)
		sc := b.NewScrubber()
		sc.Expect(b.rec)
		synctest.Wait()
		targets := make([]*disks.Disk, len(b.rec.Disks))
		targets[2] = b.addDisk()
		var err error
		b.rec, err = b.Rebuild(b.rec, "", targets)
		b.must(err)
		b.flip(2, 1)
		b.must(sc.Scrub(b.rec))
		if flawed := b.Health(b.rec).Flawed(); flawed != 1<<2 {
			t.Errorf("it found %b", flawed)
		}
	})
}

func TestNeighbouringShardsLieOnDifferentDisks(t *testing.T) {
	b := newBench(t, plain, 100_000)
	var order []disks.ID
	for _, rec := range b.writeMore(8) {
		order = append(order, rec.Disks[:rec.Code.Data]...)
	}
	for i, id := range order {
		if slices.Contains(order[max(0, i-len(b.all)+1):i], id) {
			t.Fatalf("the data shards are on disks %v", order)
		}
	}
}
