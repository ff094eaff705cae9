package journal

import (
	"errors"
	"sync/atomic"
	"syscall"

	"github.com/apprfs/apprfs/disks"
)

// maxLag is how many batches a slow disk may fall behind before commits wait for it.
const maxLag = 4

// replica appends to one disk's copy of the journal, in order, at that disk's own pace.
type replica struct {
	disk     *disks.Disk
	capacity int64
	queue    chan task
	stopped  chan struct{}
	ballast  *ballast
	// failed ends the replica, and full says that it was for lack of room.
	failed, full atomic.Bool
	// ample says that the disk had plenty of room when a write last needed any.
	ample atomic.Bool
	// prepaid is how much more the segment can take in blocks that were ballast.
	prepaid atomic.Int64

	// Only the replica's goroutine uses these.
	segment disks.Writer
	// refused makes the first segment of ballast: a disk under a quota refuses writes while it shows room.
	refused bool
	// plan is set by a batch, and met once that has been acknowledged.
	plan *ballastPlan
	// spent is the pieces of ballast that were deleted for the task at hand.
	spent []piece
}

type task struct {
	op     func(*replica) error
	answer chan<- error
}

func startReplica(d *disks.Disk, b *ballast, refused bool) *replica {
	r := &replica{
		disk: d, capacity: d.Usage().Total, ballast: b, refused: refused,
		queue: make(chan task, maxLag), stopped: make(chan struct{}),
	}
	go r.serve()
	return r
}

func (r *replica) serve() {
	defer close(r.stopped)
	defer r.closeSegment()
	var err error
	for t := range r.queue {
		// After one failure the copy has a gap, so nothing more may be added to it.
		if err == nil {
			if err = t.op(r); err != nil {
				r.full.Store(errors.Is(err, syscall.ENOSPC))
				r.failed.Store(true)
			}
		}
		t.answer <- err
		if err == nil {
			r.ballast.regain(r.spent)
		}
		r.spent = nil
		if r.plan != nil && err == nil {
			r.ballast.adjust(*r.plan)
		}
		r.plan = nil
	}
}

// send queues op. The answer channel must have room for its result.
func (r *replica) send(op func(*replica) error, answer chan<- error) { r.queue <- task{op, answer} }

func (r *replica) stop() { close(r.queue) }

func (r *replica) closeSegment() {
	if r.segment != nil {
		_ = r.segment.Close() // every frame that counts has been synced
		r.segment = nil
	}
}

// begin starts a segment, in which so many bytes are expected to follow the head.
func (r *replica) begin(id fileID, head []byte, expected int64, prio priority) error {
	need := room{int64(len(head)) + expected, 1}
	cramped := r.refused || !roomOn(r.disk).covers(need)
	r.refused = false
	err := r.startSegment(id, head, need.bytes, cramped, prio)
	if errors.Is(err, syscall.ENOSPC) && !cramped {
		err = r.startSegment(id, head, need.bytes, true, prio)
	}
	return err
}

func (r *replica) startSegment(id fileID, head []byte, size int64, ofBallast bool, prio priority) (err error) {
	r.closeSegment()
	r.prepaid.Store(0)
	var old piece
	var reused bool
	if ofBallast {
		old, ofBallast = r.ballast.take(size, prio)
	}
	if ofBallast {
		r.segment, reused, err = r.disk.Recycle(old.name, id.path())
	} else {
		r.segment, err = r.disk.Create(id.path())
	}
	if err != nil {
		return err
	} else if reused {
		r.prepaid.Store(old.size)
	} else if ofBallast {
		r.spent = append(r.spent, old)
	}
	return r.write(head, prio)
}

// write syncs each frame before the next is begun, so only the last frame of a copy can be torn.
func (r *replica) write(frame []byte, prio priority) error {
	size, prepaid := int64(len(frame)), r.prepaid.Load()
	// Most frames of a busy log take no new room, and to measure the disk costs as much as to write one.
	if !r.ample.Load() || disks.Allocated(r.segment) < size {
		r.ample.Store(r.disk.Usage().Free >= size+ampleRoom)
	}
	if prepaid < size && !r.ample.Load() {
		r.spent = append(r.spent, r.ballast.makeRoom(room{bytes: size - prepaid}, prio)...)
	}
	r.prepaid.Store(max(0, prepaid-size))
	return disks.WriteAndSync(r.segment, frame)
}
