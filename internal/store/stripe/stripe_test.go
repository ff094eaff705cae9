package stripe

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// bench is a store with one stripe.
type bench struct {
	*Store
	t    *testing.T
	rack *fakedisk.Rack
	all  []*disks.Disk // by ID
	rec  Record
	data []byte
}

func scheme(kind coder.Kind, role coder.Role) Protection {
	return Protection{Scheme: coder.Scheme{Kind: kind, Parity: 3, DeltaParity: 1}, Role: role}
}

var (
	plain  = scheme(coder.RS, coder.Key)
	copies = Protection{Scheme: plain.Scheme, Copies: true}
)

// everyCode runs fn on a stripe of each code, three and a bit blocks long in each shard.
func everyCode(t *testing.T, fn func(*testing.T, *bench)) {
	all := map[string]Protection{"copies": copies}
	for _, kind := range []coder.Kind{coder.RS, coder.LRC, coder.STAR, coder.TIP} {
		all[kind.String()+"-key"], all[kind.String()+"-delta"] = scheme(kind, coder.Key), scheme(kind, coder.Delta)
	}
	for name, p := range all {
		t.Run(name, func(t *testing.T) { fn(t, newBench(t, p, p.spec(8).Data*(3*Payload+1000)-7)) })
	}
}

func newBench(t *testing.T, p Protection, length int) *bench {
	log := logrus.New()
	log.SetOutput(io.Discard)
	b := &bench{t: t, rack: fakedisk.New(), data: make([]byte, length)}
	b.Store = NewStore(Options{Cache: 40 << 20, Log: log, Flawed: func() {}})
	for range 8 {
		b.addDisk()
	}
	_, _ = rand.NewChaCha8([32]byte{}).Read(b.data) // it cannot fail
	var err error
	b.rec, err = b.Write(1, p, flat(b.data), Claim{Depth: Workspace})
	b.must(err)
	return b
}

func (b *bench) must(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) addDisk() *disks.Disk {
	path := fmt.Sprint("/d", len(b.all))
	b.rack.Insert(path, 1<<30)
	d, err := disks.Open(b.rack.Open, path, false, disks.DefaultDeadline)
	b.must(err)
	d.ID = disks.ID(len(b.all))
	b.all = append(b.all, d)
	b.without(0)
	return d
}

// without takes the disks of some shards off the roster, and puts all others on it.
func (b *bench) without(shards coder.Set) {
	r := Roster{All: map[disks.ID]*disks.Disk{}}
	for _, d := range b.all {
		if i := slices.Index(b.rec.Disks, d.ID); i < 0 || !shards.Has(i) {
			r.All[d.ID], r.Slots = d, append(r.Slots, d)
		}
	}
	b.SetRoster(r)
}

func (b *bench) disk(shard int) *disks.Disk { return b.all[b.rec.Disks[shard]] }

func (b *bench) flip(shard, block int) {
	b.rack.Flip(b.disk(shard).Path, b.rec.Shard(shard).Path(), max(0, blockOffset(block))+9)
}

func (b *bench) file(shard int) []byte {
	got := make([]byte, b.rec.ShardSize()+1)
	n, err := b.disk(shard).ReadAt(b.rec.Shard(shard).Path(), got, 0)
	b.must(err)
	return got[:n]
}

func (b *bench) overwrite(shard int, content []byte) {
	b.must(b.disk(shard).Write(b.rec.Shard(shard).Path(), func(w disks.Writer) error { return w.Write(content) }))
}

func (b *bench) wantExact() {
	b.t.Helper()
	b.Trim()
	got := make([]byte, len(b.data))
	if err := b.ReadAt(b.rec, got, 0); err != nil || !bytes.Equal(got, b.data) {
		b.t.Fatalf("%v is not exact: %v", b.rec.Code, err)
	}
}

// mend rebuilds the shards that a scrub finds damaged, in place, and returns which those were.
func (b *bench) mend() coder.Set {
	b.t.Helper()
	b.must(b.Scrub(b.rec))
	flawed, targets := b.Health(b.rec).Flawed(), make([]*disks.Disk, len(b.rec.Disks))
	for i := range targets {
		if flawed.Has(i) {
			targets[i] = b.disk(i)
		}
	}
	_, err := b.Rebuild(b.rec, "", targets)
	b.must(err)
	return flawed
}

// countReads returns a function that gives the bytes read from each disk since.
func (b *bench) countReads(delay func(disk string) time.Duration) func() map[string]int {
	var mu sync.Mutex
	counts := map[string]int{}
	b.Trim()
	b.rack.SetHook(func(c fakedisk.Call) error {
		if c.Op == fakedisk.Read {
			mu.Lock()
			counts[c.Disk] += c.Bytes
			mu.Unlock()
			time.Sleep(delay(c.Disk))
		}
		return nil
	})
	return func() map[string]int {
		mu.Lock()
		defer mu.Unlock()
		taken := counts
		counts = map[string]int{}
		return taken
	}
}

func instant(string) time.Duration { return 0 }

func TestEveryLossIsExactOrRefused(t *testing.T) {
	everyCode(t, func(t *testing.T, b *bench) {
		got, tolerance := make([]byte, len(b.data)), b.rec.Code.Tolerance()
		for gone := range coder.All(len(b.rec.Disks)) + 1 {
			if gone.Len() > tolerance+1 {
				continue
			}
			b.without(gone)
			err, health := b.ReadAt(b.rec, got, 0), b.Health(b.rec)
			if lost := errors.Is(err, ErrLost); lost != health.Lost(0, b.rec.Length) || lost != (health.Margin() < 0) || lost && gone.Len() <= tolerance {
				t.Fatalf("without %b: %v, margin %d", gone, err, health.Margin())
			}
			for off := int64(0); off < b.rec.Length; off += b.rec.geometry().shardLen {
				end := min(off+b.rec.geometry().shardLen, b.rec.Length)
				want := b.data[off:end]
				if health.Lost(off, 1) {
					want = make([]byte, end-off)
				}
				if !bytes.Equal(got[off:end], want) {
					t.Fatalf("without %b: wrong bytes from %d", gone, off)
				}
			}
		}
	})
}

func TestAnyLengthAndRange(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, p := range []Protection{plain, copies, scheme(coder.STAR, coder.Key), scheme(coder.TIP, coder.Key), scheme(coder.LRC, coder.Delta)} {
		for _, length := range []int{1, 5, 4080, 5*Payload - 1, 5 * Payload, 5*Payload + 1, 85*Payload + 3} {
			b := newBench(t, p, length)
			b.without(1)
			for range 20 {
				off := rng.IntN(length)
				got := make([]byte, 1+rng.IntN(min(length-off, 300_000)))
				if err := b.ReadAt(b.rec, got, int64(off)); err != nil || !bytes.Equal(got, b.data[off:][:len(got)]) {
					t.Fatalf("%v of %d bytes, %d at %d: %v", b.rec.Code, length, len(got), off, err)
				}
			}
			if b.rack.Used() != b.rec.Stored() {
				t.Errorf("%v of %d bytes takes %d, and says %d", b.rec.Code, length, b.rack.Used(), b.rec.Stored())
			}
		}
	}
}

func TestDamageToMoreShardsThanParityIsMendedByBlock(t *testing.T) {
	everyCode(t, func(t *testing.T, b *bench) {
		var before [][]byte
		for i := range b.rec.Disks {
			before = append(before, b.file(i))
		}
		// Every row is as damaged as it can bear, each on other disks.
		var hit coder.Set
		for n := range 4 * b.rec.Code.Tolerance() {
			b.flip(n%len(before), n/b.rec.Code.Tolerance())
			hit = hit.With(n % len(before))
		}
		b.wantExact()
		if got := b.mend(); got != hit || hit.Len() <= b.rec.Code.Tolerance() {
			t.Fatalf("found %b of %b", got, hit)
		}
		for i, want := range before {
			if !bytes.Equal(b.file(i), want) || hit.Has(i) != (b.disk(i).Errors() > 0) {
				t.Errorf("shard %d is not as it was, or its disk's %d errors are wrong", i, b.disk(i).Errors())
			}
		}
	})
}

func TestEveryKindOfDamageIsFound(t *testing.T) {
	for name, damage := range map[string]func(b *bench, shard int){
		"header":        func(b *bench, i int) { b.flip(i, headerBlock) },
		"deleted":       func(b *bench, i int) { b.rack.Delete(b.disk(i).Path, b.rec.Shard(i).Path()) },
		"truncated":     func(b *bench, i int) { b.overwrite(i, b.file(i)[:100_000]) },
		"zeroed":        func(b *bench, i int) { b.overwrite(i, make([]byte, b.rec.ShardSize())) },
		"another shard": func(b *bench, i int) { b.overwrite(i, b.file(i+1)) },
		"misplaced block": func(b *bench, i int) {
			content := b.file(i)
			copy(content[blockOffset(1):], content[blockOffset(0):blockOffset(1)])
			b.overwrite(i, content)
		},
	} {
		for _, shard := range []int{0, 6} {
			b := newBench(t, plain, 1<<20)
			want := b.file(shard)
			damage(b, shard)
			if b.wantExact(); b.mend() != 1<<shard || !bytes.Equal(b.file(shard), want) {
				t.Errorf("%s: shard %d was not mended", name, shard)
			}
		}
	}
}

func TestScrubFindsWrongParityUnderARightChecksum(t *testing.T) {
	b := newBench(t, plain, 1<<20)
	want, content := b.file(6), b.file(6)
	block := content[blockOffset(1):blockOffset(2)]
	block[0]++
	b.rec.Shard(6).seal(block, 1, Payload)
	if b.overwrite(6, content); b.mend() != 1<<6 || !bytes.Equal(b.file(6), want) {
		t.Error("it was not mended")
	}
}

func TestRowBeyondParityCostsOnlyThatRow(t *testing.T) {
	b := newBench(t, scheme(coder.RS, coder.Delta), 7*4*Payload)
	b.flip(1, 2)
	targets := make([]*disks.Disk, 8)
	targets[0] = b.addDisk()
	b.without(1)
	var err error
	b.rec, err = b.Rebuild(b.rec, "", targets)
	b.must(err)
	b.without(0)
	got := make([]byte, Payload)
	for block := range 7 * 4 {
		err := b.ReadAt(b.rec, got, int64(block)*Payload)
		if lost := block == 2 || block == 4+2; lost != (err != nil) || !lost && !bytes.Equal(got, b.data[block*Payload:][:Payload]) {
			t.Errorf("block %d: %v", block, err)
		}
	}
}

func TestRebuildReadsTheFewestShardsOnce(t *testing.T) {
	everyCode(t, func(t *testing.T, b *bench) {
		want, targets := b.file(0), make([]*disks.Disk, len(b.rec.Disks))
		targets[0] = b.addDisk()
		b.without(1)
		reads := b.countReads(instant)
		sources, err := b.rec.geometry().code.Sources(coder.All(len(targets))&^1, 1)
		b.must(err)
		b.rec, err = b.Rebuild(b.rec, "", targets)
		b.must(err)
		counts := reads()
		for disk, n := range counts {
			if int64(n) != b.rec.ShardSize()-headerSize {
				t.Errorf("%s gave %d bytes of a shard of %d", disk, n, b.rec.ShardSize())
			}
		}
		if len(counts) != sources.Len() || b.rec.Code.Kind == coder.Copies && len(counts) != 1 || !bytes.Equal(b.file(0), want) {
			t.Errorf("read from %v; or the shard differs", counts)
		}
	})
}

func TestRebuildOverlapsAllReadsAndTheWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 5*FullShard)
		targets := make([]*disks.Disk, 8)
		targets[0] = b.addDisk()
		b.without(1)
		heads := map[string]chan struct{}{}
		for _, d := range b.all {
			heads[d.Path] = make(chan struct{}, 1)
		}
		b.rack.SetHook(func(c fakedisk.Call) error {
			heads[c.Disk] <- struct{}{}
			time.Sleep(time.Duration(c.Bytes))
			<-heads[c.Disk]
			return nil
		})
		began := time.Now()
		_, err := b.Rebuild(b.rec, "", targets)
		// In simulated time. Without the overlap it takes two shard times, and six if the sources take turns.
		if shardTimes := float64(time.Since(began)) / float64(b.rec.ShardSize()); err != nil || shardTimes > 1.5 {
			t.Errorf("it took %.2f shard times: %v", shardTimes, err)
		}
	})
}

func TestSlowReadIsRacedAgainstReconstruction(t *testing.T) {
	for _, p := range []Protection{plain, copies, scheme(coder.RS, coder.Delta)} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t, p, 3<<20)
			slow := b.disk(0).Path
			b.countReads(func(disk string) time.Duration { return map[string]time.Duration{slow: 20 * time.Second}[disk] })
			began := time.Now()
			if b.wantExact(); time.Since(began) > 2*disks.Patience {
				t.Errorf("%v: the read took %v", b.rec.Code, time.Since(began))
			}
			if time.Sleep(time.Minute); !b.disk(0).Writable() || b.disk(0).Errors() > 0 {
				t.Error("a disk was blamed for spinning up")
			}
		})
	}
}

func TestReadWaitsWhenAllDisksSpinUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, plain, 100_000)
		b.countReads(func(string) time.Duration { return 10 * time.Second })
		b.wantExact()
		time.Sleep(time.Minute)
	})
}

func TestHotReadsGoToTheLeastLoadedCopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, copies, 2<<20)
		idle := b.disk(2).Path
		reads := b.countReads(func(disk string) time.Duration {
			return map[bool]time.Duration{true: 8 * time.Millisecond, false: 80 * time.Millisecond}[disk == idle]
		})
		time.Sleep(time.Minute) // the writes' pace is forgotten
		for range 4 {
			b.wantExact()
		}
		reads()
		if b.wantExact(); len(reads()) != 1 {
			t.Error("one read went to several copies")
		}
		if b.wantExact(); reads()[idle] == 0 {
			t.Error("the idle disk was passed over")
		}
	})
}

func TestHotReadsSpreadOverTheCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(t, copies, 2<<20)
		reads := b.countReads(func(string) time.Duration { return 10 * time.Millisecond })
		var wg sync.WaitGroup
		for i := range int64(4) {
			wg.Go(func() {
				if err := b.ReadAt(b.rec, make([]byte, 10), i*Payload); err != nil {
					t.Error(err)
				}
			})
			synctest.Wait()
		}
		if wg.Wait(); len(reads()) != 4 {
			t.Error("reads queued on one disk while others were idle")
		}
	})
}

func TestBadSectorSparesTheRestOfItsRead(t *testing.T) {
	b := newBench(t, scheme(coder.RS, coder.Delta), 2<<20)
	b.without(1)
	b.rack.SetHook(func(c fakedisk.Call) error {
		if c.Bytes > blockSize {
			return syscall.EIO
		}
		return nil
	})
	b.wantExact()
}

func TestWriteGoesAroundAFailingDiskAndLeavesNothingBehind(t *testing.T) {
	for _, op := range []fakedisk.Op{fakedisk.Create, fakedisk.Write, fakedisk.Sync} {
		b := newBench(t, plain, 1<<20)
		b.Delete(b.rec)
		b.rack.SetHook(func(c fakedisk.Call) error { return map[bool]error{true: syscall.EIO}[c.Disk == "/d3" && c.Op == op] })
		var err error
		b.rec, err = b.Write(2, plain, flat(b.data), Claim{Depth: Workspace, Hurried: true})
		b.must(err)
		b.rack.Pull("/d3")
		if b.wantExact(); b.Health(b.rec).Margin() != 3 || slices.Contains(b.rec.Disks, 3) || b.rack.Used() != b.rec.Stored() {
			t.Errorf("%s fails: %+v, with %d bytes on the disks", op, b.rec, b.rack.Used())
		}
	}
}

func TestBusyDisksGetParityOrNothing(t *testing.T) {
	for slowdown, wantShards := range map[time.Duration]int{2: 12, 10: 9} {
		synctest.Test(t, func(t *testing.T) {
			b := newBench(t, plain, 9<<20)
			for range 4 {
				b.addDisk()
			}
			busy := []string{"/d0", "/d4", "/d9"}
			b.rack.SetHook(func(c fakedisk.Call) error {
				time.Sleep(10 * time.Duration(c.Bytes) * map[bool]time.Duration{true: slowdown, false: 1}[slices.Contains(busy, c.Disk)])
				return nil
			})
			time.Sleep(time.Minute) // the first write's pace is forgotten
			for id := range ID(2) {
				var err error
				b.rec, err = b.Write(2+id, plain, flat(b.data), Claim{Depth: Workspace, Hurried: true})
				b.must(err)
			}
			for i := range b.rec.Code.Data {
				if slices.Contains(busy, b.disk(i).Path) || len(b.rec.Disks) != wantShards {
					t.Fatalf("%d times slower: %+v", slowdown, b.rec)
				}
			}
		})
	}
}
