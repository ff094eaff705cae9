package stripe

import (
	"container/list"
	"errors"
	"io/fs"
	"os"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
)

// run is the result of one disk read: consecutive blocks of one shard, each checked.
type run struct {
	source
	geo      geometry
	from, to int
	lead     int // the bytes of buf before the first block: the shard's header, or none
	ready    chan struct{}
	reported atomic.Uint64 // bit i: block from+i has been noted as bad

	// Set before ready is closed.
	buf     *buffer.Buffer // nil if the run was never read
	header  bool           // the shard's header was read too, and is sound
	good    uint64         // bit i: block from+i is sound
	missing bool           // there is no such file
	vague   bool           // a read of the shard failed slowly, and which of these blocks are bad is not known
	tainted bool           // a read failed, and may still write to buf

	// Guarded by cache.mu. The load, the cache and each reader hold a reference.
	refs     int
	listed   *list.Element
	queuedAt time.Time
	served   int  // the bytes that readers have taken
	spent    bool // it is listed in cache.spent
}

type source struct {
	disk  *disks.Disk
	shard Shard
}

func (r *run) cost() int64 { return int64(r.to-r.from) * blockSize }

func (r *run) done() bool {
	select {
	case <-r.ready:
		return true
	default:
		return false
	}
}

// load reads the run, and reports whether that failed slowly.
func (r *run) load() (slow bool) {
	r.buf = buffer.Get(r.lead + r.geo.size(r.from, r.to))
	began := time.Now()
	err := r.read(r.lead, r.from, r.to)
	r.missing = errors.Is(err, fs.ErrNotExist)
	r.tainted = abandoned(err)
	slow = slowFailure(r.disk, began, err)
	if err == nil || r.missing || r.to-r.from == 1 && r.lead == 0 || r.disk.Remote() {
		return slow
	}
	// One bad sector fails the whole read, so find out which blocks it spares, as long as that is cheap.
	for block := r.from; block < r.to && !r.tainted && !slow; block++ {
		began = time.Now()
		err = r.read(0, block, block+1)
		r.tainted = abandoned(err)
		slow = slowFailure(r.disk, began, err)
	}
	r.vague = slow
	return slow
}

// abandoned reports whether a read that gave err may still be under way.
func abandoned(err error) bool {
	return errors.Is(err, disks.ErrGone) || errors.Is(err, os.ErrDeadlineExceeded)
}

// slowFailure reports whether a local disk worked long on a read in vain, and would do so again if asked.
func slowFailure(d *disks.Disk, began time.Time, err error) bool {
	if err == nil || d.Remote() || errors.Is(err, fs.ErrNotExist) {
		return false
	}
	return errors.Is(err, os.ErrDeadlineExceeded) || time.Since(began) > disks.Patience
}

// read reads and checks blocks [from, to), and the lead bytes of header before them.
func (r *run) read(lead, from, to int) error {
	p := r.buf.B[r.lead-lead+(from-r.from)*blockSize:][:lead+r.geo.size(from, to)]
	n, err := r.disk.ReadAt(r.shard.Path(), p, blockOffset(from)-int64(lead))
	if err != nil {
		return err
	}
	if lead > 0 && n >= lead {
		r.header = r.shard.sound(p[:lead], headerBlock)
	}
	for block := from; block < to; block++ {
		start := lead + (block-from)*blockSize
		if end := start + r.geo.size(block, block+1); end <= n && r.shard.sound(p[start:end], block) {
			r.good |= 1 << (block - r.from)
		}
	}
	return nil
}

// length returns the bytes of the stripe that the run holds.
func (r *run) length() int { return (r.to-1-r.from)*Payload + r.geo.payload(r.to-1) }

// firstToReport keeps a bad block from being noted again from this run, which may outlive its mending.
func (r *run) firstToReport(block int) bool {
	bit := uint64(1) << (block - r.from)
	return r.reported.Or(bit)&bit == 0
}

// payload returns a block of a finished run, or nil if it is bad.
func (r *run) payload(block int) []byte {
	if r.good>>(block-r.from)&1 == 0 {
		return nil
	}
	return r.buf.B[r.lead+(block-r.from)*blockSize:][:r.geo.payload(block)]
}
