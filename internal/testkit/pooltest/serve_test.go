package pooltest_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

// stored returns an open pool that has the file "file" on its disks, and nothing of it in memory.
func stored(t *testing.T, size int) (*pooltest.Rig, []byte) {
	r, data := pooltest.New(t, 6, 1<<30), pooltest.Noise(1, size)
	r.Open().Write("file", data)
	r.Reopen()
	return r, data
}

func wantServed(r *pooltest.Rig, data []byte, off, n int, scattered bool) {
	r.T.Helper()
	var loan stripe.Loan
	defer loan.Return()
	r.Must(r.Pool.Serve(&loan, content.Request{Ino: r.Ino("file"), Off: int64(off), Buf: make([]byte, n), Scattered: scattered}))
	if !bytes.Equal(slices.Concat(loan.Parts...), data[off:min(off+n, len(data))]) {
		r.T.Fatalf("%d bytes from %d are wrong", n, off)
	}
}

func countReads(r *pooltest.Rig) *atomic.Int64 {
	reads := new(atomic.Int64)
	r.Rack.SetHook(func(c fakedisk.Call) error {
		if c.Op == fakedisk.Read {
			reads.Add(1)
		}
		return nil
	})
	return reads
}

// A read that seems slow is sent to other disks too, so reads are counted on a clock that stands still.
func TestScatteredReadsTakeOneDiskReadEach(t *testing.T) {
	synctest.Test(t, scatteredReadsTakeOneDiskReadEach)
}

func scatteredReadsTakeOneDiskReadEach(t *testing.T) {
	r, data := stored(t, 12*stripe.FullShard/4)
	reads := countReads(r)
	for block := range int64(60) {
		// Each also reaches into the next block.
		wantServed(r, data, int(block*stripe.Payload+stripe.Payload-1000), 4096, true)
		if reads.Load() != block+1 {
			t.Fatalf("%d reads took %d from the disks", block+1, reads.Load())
		}
	}
}

func TestServedBytesAreExactThroughDamage(t *testing.T) {
	r, data := stored(t, 3<<20)
	rng := rand.New(rand.NewPCG(1, 2))
	for i := range uint64(20) { // pieces in other stripes, in the journal and in memory
		patch, off := pooltest.Noise(i, 1+rng.IntN(1<<(8+i%10))), rng.IntN(2<<20)
		_, err := r.Pool.WriteAt(r.Ino("file"), patch, int64(off), 0)
		r.Must(err)
		if copy(data[off:], patch); i < 17 {
			r.Must(r.Pool.Commit())
		}
	}
	for _, disk := range []string{"/d1", "/d2"} {
		for name, size := range r.Rack.Files(disk) {
			for off := int64(5000); strings.HasPrefix(name, stripe.Dir) && off < size; off += 100_000 {
				r.Rack.Flip(disk, name, off)
			}
		}
	}
	r.Rack.Pull("/d3")
	for i := range 400 {
		wantServed(r, data, rng.IntN(len(data)), 1+rng.IntN(1<<(10+i%11)), i%3 > 0)
		if i%5 == 0 {
			r.Pool.Store.Trim()
		}
	}
}

func TestLentBytesOutliveTheCache(t *testing.T) {
	r, data := stored(t, 3<<20)
	var loan stripe.Loan
	defer loan.Return()
	r.Must(r.Pool.Serve(&loan, content.Request{Ino: r.Ino("file"), Buf: make([]byte, 1<<20)}))
	for range 4 {
		r.Pool.Store.Trim()
		wantServed(r, data, 1<<20, 2<<20, false)
	}
	if !bytes.Equal(slices.Concat(loan.Parts...), data[:1<<20]) {
		t.Fatal("lent bytes were overwritten")
	}
}

func TestConcurrentScatteredReadOutlivesAHungDisk(t *testing.T) {
	synctest.Test(t, concurrentScatteredReadOutlivesAHungDisk)
}

func concurrentScatteredReadOutlivesAHungDisk(t *testing.T) {
	r, data := stored(t, 3<<20)
	var hung atomic.Pointer[string]
	release := make(chan struct{})
	defer close(release)
	r.Rack.SetHook(func(c fakedisk.Call) error {
		if c.Op == fakedisk.Read && (hung.CompareAndSwap(nil, &c.Disk) || *hung.Load() == c.Disk) {
			<-release
		}
		return nil
	})
	wantServed(r, data, 8192, 4096, true)
	time.Sleep(2 * disks.DefaultDeadline)
	synctest.Wait()
	if r.Pool.Store.Writable() != 5 {
		t.Fatalf("%s hangs, and is still in use", *hung.Load())
	}
}

func TestSmallFilesAreReadAheadTogether(t *testing.T) {
	synctest.Test(t, smallFilesAreReadAheadTogether)
}

func smallFilesAreReadAheadTogether(t *testing.T) {
	const files, size = 600, 10_000
	r := pooltest.New(t, 6, 1<<30).Open()
	for i := range uint64(files) {
		r.Write(fmt.Sprint(i), pooltest.Noise(i, size))
	}
	r.Reopen()
	reads, buf := countReads(r), make([]byte, 2*size)
	if r.Pool.AtHand(r.Ino("0"), buf) != nil || reads.Load() > 0 {
		t.Fatal("a file was fetched from the disks unasked")
	}
	for i := range uint64(files) {
		r.WantExact(fmt.Sprint(i), pooltest.Noise(i, size))
	}
	if reads.Load() > 12 {
		t.Fatalf("%d files in a row took %d disk reads", files, reads.Load())
	} else if !bytes.Equal(r.Pool.AtHand(r.Ino("7"), buf), pooltest.Noise(7, size)) || r.Pool.AtHand(r.Ino("7"), buf[:size]) != nil {
		t.Fatal("a file that is in memory is not handed over, or in part")
	}
}

func TestADirectorysSizeCountsItsNames(t *testing.T) {
	r := pooltest.New(t, 6, 1<<30).Open()
	for _, name := range []string{"a/1", "a/2", "a/sub/1", "b/1", "b/2"} {
		_, err := r.Make(name, syscall.S_IFREG)
		r.Must(err)
	}
	a, b := r.Ino("a"), r.Ino("b")
	want := func(err error, inA, inB int64) {
		t.Helper()
		r.Must(err)
		for dir, size := range map[string]int64{"a": inA, "b": inB} {
			if n, err := r.Find(dir); err != nil || n.Size != size {
				t.Fatalf("%s is %+v, want the size %d (%v)", dir, n, size, err)
			}
		}
	}
	want(nil, 3, 2)
	want(r.Pool.Rename(a, "sub", b, "1", pool.Exchange), 3, 2)
	want(r.Pool.Rename(a, "1", a, "new", pool.Replace), 3, 2)
	want(r.Pool.Rename(a, "new", b, "2", pool.Replace), 2, 2)
	want(r.Pool.Rename(b, "1", a, "dir", pool.NoReplace), 3, 1)
	want(r.Pool.Remove(b, "2", false), 3, 0)
	_, err := r.Pool.Link(r.Ino("a/2"), b, "link")
	want(err, 3, 1)
}
