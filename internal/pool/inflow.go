package pool

import (
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/apprfs/apprfs/classify"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// A video that is written from front to back is scanned as it arrives. What the scan proves is taken from the dirty
// bytes into key and delta stripes, so it reaches the disks once. All of that is a short cut: the file is queued
// for sorting like any other, and if its inflow is given up, or lost in a crash, the tender scans it afresh and
// rewrites what is not as it should be.

const (
	// maxBacklog is how far a file may run ahead of what has been split, before it is left to the tender.
	maxBacklog = 64 << 20
	// maxInflows and maxProof bound the finished scans that wait for the tender.
	maxInflows = 4096
	maxProof   = 2 << 10
	// scanShare is the memory that is set aside for a scan, at the least. It also leaves each video enough of the dirty
	// bytes to hold its frame in progress.
	scanShare = 512 << 10
)

// intake is the videos that are being split as they are written.
type intake struct {
	// mu comes before the metadata's lock, and its holder must not wait for a commit.
	mu       sync.Mutex
	scanning []*inflow
	memory   int64 // of their scans
	busy     atomic.Bool

	// The metadata's lock guards these.
	files map[meta.Ino]*inflow
	// filling holds the flights that take further windows, and have not been launched.
	filling map[meta.Class]*flight
	// landed holds stripes that a reader may have looked up while they had no shards.
	landed map[stripe.ID]stripe.Record
}

// inflow is one such video. It counts only while intake.files holds it; a change other than an append ends that.
type inflow struct {
	ino      meta.Ino
	settings policy.Settings

	// The metadata's lock guards these.
	size int64
	// start is where the bytes begin that the video's record does not speak for.
	start int64
	// proof is the outcome of the last scan that was finished.
	proof *meta.Video
	// newest is the last stripe that it added to.
	newest stripe.ID

	// intake.mu guards these.
	scan       *classify.Follower // nil before the first bytes and after the last
	fed, split int64
	memory     int64
	key, delta target
	// reopened says that the scan went on from a bookmark. Such a file may be closed after every few bytes.
	reopened bool
}

// target is a class, and the length at which its stripes are full.
type target struct {
	class meta.Class
	limit int64
}

// touched notes a change to a file from an offset on. The caller holds the metadata's lock.
func (p *Pool) touched(ino meta.Ino, from int64) {
	p.watches[ino].lower(from)
	if f := p.intake.files[ino]; f != nil && from < f.size {
		delete(p.intake.files, ino)
	}
}

// extend notes a write, which may have started an inflow, and returns the one that it has appended to, if any. The
// caller holds the metadata's lock.
func (in *intake) extend(ino meta.Ino, started *inflow, off int64, n int) *inflow {
	if started != nil {
		if in.files == nil {
			in.files, in.filling, in.landed = map[meta.Ino]*inflow{}, map[meta.Class]*flight{}, map[stripe.ID]stripe.Record{}
		}
		in.files[ino] = started
	}
	f := in.files[ino]
	if f == nil || f.size != off {
		delete(in.files, ino)
		return nil
	}
	f.size += int64(n)
	return f
}

// newInflow returns an inflow for a file that is about to be written to, if the write starts a video or goes on with
// one that is split.
func (p *Pool) newInflow(tx *meta.Tx, n *meta.Inode, data []byte, off int64) *inflow {
	if off > 0 && n.Flags&meta.HasVideo == 0 || p.intake.files[n.Ino] != nil && off > 0 || p.watches[n.Ino] != nil {
		return nil
	}
	f := &inflow{ino: n.Ino, size: off}
	if n.Flags&meta.HasVideo == 0 {
		if n.Mapped > 0 || !mayBeVideo(data) {
			return nil
		}
	} else {
		v := tx.Video(n)
		job, queued := tx.Job(n.Ino)
		if off != n.Mapped || off-v.End > MaxWindow || off < v.End || v.Reason != "" || len(v.Bookmark) == 0 ||
			queued && job.From < v.End || p.dirty.files[n.Ino] != nil {
			return nil
		}
		f.start, f.split, f.proof = v.End, v.End, v
	}
	due := p.Due(tx, n)
	if f.settings = due.Settings; !f.fits(due) || len(p.intake.files) >= maxInflows {
		return nil
	}
	// New data never lands below the pool's parities; the tender lowers it.
	if in := due.In(p.parities()); in.Parity < p.scheme.Parity || in.DeltaParity < p.scheme.DeltaParity {
		return nil
	}
	f.key.class, f.delta.class = p.Class(due, meta.Key), p.Class(due, meta.Delta)
	return f
}

// mayBeVideo judges a file by its first write. A transport stream may come a packet at a time.
func mayBeVideo(data []byte) bool {
	const packet, syncByte = 188, 0x47
	return classify.Sniff(data) || len(data) < classify.SniffLen && len(data)%packet == 0 && data[0] == syncByte
}

// fits reports whether the inflow stores a file as is due. Key ranges are left to the tender.
func (f *inflow) fits(d Due) bool {
	return d.Settings == f.settings && !d.Exact && len(d.KeyRanges) == 0
}

// inflowReader gives a scan the bytes that it was not handed.
type inflowReader struct {
	pool *Pool
	ino  meta.Ino
}

func (r inflowReader) ReadAt(dst []byte, off int64) (int, error) {
	n, err := r.pool.ReadExact(r.ino, dst, off)
	if err == nil && n < len(dst) {
		err = io.EOF
	}
	return n, err
}

// feed scans the bytes that a write has appended, and splits each window that is full.
func (p *Pool) feed(f *inflow, data []byte, off int64) {
	in := &p.intake
	in.mu.Lock()
	defer in.mu.Unlock()
	end := off + int64(len(data))
	if end <= f.fed {
		return // a later write has overtaken this one
	}
	if f.scan == nil && !p.startScan(f) || f.scan.Feed(end, data, p.opts.scanLimit()-in.memory+f.memory) != nil {
		p.giveUp(f)
		return
	}
	held := max(scanShare, f.scan.Memory())
	f.fed, f.memory, in.memory = end, held, in.memory+held-f.memory
	if p.splitProven(f, f.window()); f.fed-f.split > maxBacklog {
		p.giveUp(f)
	}
}

func (o *Options) scanLimit() int64 { return o.Memory / 12 }

func (f *inflow) window() int64 { return min(MaxWindow, f.key.limit/2, f.delta.limit/2) }

// startScan reports whether the scan could be started, or resumed. The caller holds intake.mu.
func (p *Pool) startScan(f *inflow) bool {
	in := &p.intake
	var from classify.Bookmark
	var current bool
	p.eachScan(func(*inflow) {}) // those that are over give their memory back
	p.DB.Exclusively(func() {
		if current = in.files[f.ino] == f; f.proof != nil {
			from = f.proof.Bookmark
		}
	})
	if !current || f.split > 0 && len(from) == 0 || in.memory+scanShare > p.opts.scanLimit() {
		return false
	}
	f.key.limit, f.delta.limit = p.SpaceFor(f.key.class).Stripe, p.SpaceFor(f.delta.class).Stripe
	f.scan, f.reopened = classify.Follow(inflowReader{p, f.ino}, from), f.split > 0
	in.scanning = append(in.scanning, f)
	in.busy.Store(true)
	return true
}

// stopScan frees the scan. The caller holds intake.mu.
func (p *Pool) stopScan(f *inflow) {
	if in := &p.intake; f.scan != nil {
		f.scan.Stop()
		in.memory, f.scan, f.memory = in.memory-f.memory, nil, 0
		in.scanning = slices.DeleteFunc(in.scanning, func(other *inflow) bool { return other == f })
		in.busy.Store(len(in.scanning) > 0)
	}
}

// giveUp leaves a file to the tender. The caller holds intake.mu.
func (p *Pool) giveUp(f *inflow) {
	p.stopScan(f)
	p.DB.Exclusively(func() {
		if p.intake.files[f.ino] == f {
			delete(p.intake.files, f.ino)
		}
	})
}

// eachScan passes on the scans that still count, and stops the others. The caller holds intake.mu.
func (p *Pool) eachScan(fn func(*inflow)) {
	var current, over []*inflow
	p.DB.Exclusively(func() {
		for _, f := range p.intake.scanning {
			if p.intake.files[f.ino] == f {
				current = append(current, f)
			} else {
				over = append(over, f)
			}
		}
	})
	for _, f := range over {
		p.stopScan(f)
	}
	for _, f := range current {
		fn(f)
	}
}

// splitDirty takes what is proven out of the dirty bytes, before they are sealed. A little is better left to ride
// in the journal or a cold stripe, and to be read back once a window has gathered.
func (p *Pool) splitDirty(least int64) {
	if !p.intake.busy.Load() {
		return
	}
	p.intake.mu.Lock()
	defer p.intake.mu.Unlock()
	p.eachScan(func(f *inflow) {
		var closing bool
		var dirty int64
		p.DB.Exclusively(func() {
			if closing = p.closing; p.dirty.files[f.ino] != nil {
				dirty = p.dirty.files[f.ino].bytes
			}
		})
		if closing {
			p.finishScan(f)
		} else if dirty > min(least, f.window()/2) {
			p.splitProven(f, 1)
		}
	})
}

// splitProven splits windows for as long as there are at least so many bytes for one. The caller holds intake.mu.
func (p *Pool) splitProven(f *inflow, least int64) {
	if f.fed-f.split < least {
		return
	}
	switch at := f.scan.Progress(); {
	case f.reopened && at.Start == 0:
		p.giveUp(f) // the bookmark was not taken
	case at.Worthwhile || f.split > at.Start:
		p.splitUpTo(f, meta.Video{Container: at.Container, Frames: at.Frames, End: at.End}, least, f.scan.Window)
	}
}

// finishScan takes the file to have ended, and splits the rest. The caller holds intake.mu.
func (p *Pool) finishScan(f *inflow) {
	m, err := f.scan.Finish()
	if err != nil || m.Reason != "" || m.End < f.split || f.reopened && m.Start == 0 {
		p.giveUp(f)
		return
	}
	proof := meta.Video{Container: m.Container, Frames: m.Frames, End: m.End, Bookmark: m.Bookmark}
	if !p.splitUpTo(f, proof, 1, m.Window) || len(m.Bookmark) > maxProof {
		p.giveUp(f)
		return
	}
	p.stopScan(f)
	p.DB.Exclusively(func() { f.proof = &proof })
}

// withScan runs fn on a file's inflow, if that is being scanned.
func (p *Pool) withScan(ino meta.Ino, fn func(*inflow)) {
	if !p.intake.busy.Load() {
		return
	}
	var f *inflow
	if p.DB.Exclusively(func() { f = p.intake.files[ino] }); f == nil {
		return
	}
	p.intake.mu.Lock()
	defer p.intake.mu.Unlock()
	if f.scan != nil {
		fn(f)
	}
}

// Closed says that no program has the file open for writing any more. It spares a video's last bytes a second
// writing, and is not needed for anything else.
func (p *Pool) Closed(ino meta.Ino) {
	p.withScan(ino, func(f *inflow) {
		if !f.reopened {
			p.finishScan(f)
		}
	})
}

// Streaming reports whether a file is being split as it is written.
func (p *Pool) Streaming(ino meta.Ino) (streaming bool) {
	p.withScan(ino, func(*inflow) { streaming = true })
	return streaming
}

// EndStreams takes the files that are being split as they are written to have ended.
func (p *Pool) EndStreams() {
	p.intake.mu.Lock()
	defer p.intake.mu.Unlock()
	p.eachScan(p.finishScan)
}

// EndStream does so for one file, and returns once its split bytes are on the disks.
func (p *Pool) EndStream(ino meta.Ino) error {
	p.withScan(ino, p.finishScan)
	waiting := false
	p.DB.Exclusively(func() {
		if f := p.intake.files[ino]; f != nil {
			for id := range p.flights {
				waiting = waiting || id <= f.newest
			}
		}
	})
	if waiting {
		return p.Commit()
	}
	return nil
}

// Conclude ends a file's inflow. If that has finished its scan, the outcome is recorded and the job shrinks to what
// lies beyond, so that the file need not be read again.
func (p *Pool) Conclude(tx *meta.Tx, n *meta.Inode) {
	f := p.intake.files[n.Ino]
	if f == nil {
		return
	}
	tx.OnSuccess(func() { delete(p.intake.files, n.Ino) })
	if f.proof != nil && p.vouch(tx, n, f, f.proof) && f.proof.End == n.Size {
		p.Pin(tx, n)
		tx.Dequeue(n.Ino)
	}
}

// Vouch records how far a recording has been split while it goes on, so that it can be sketched that far.
func (p *Pool) Vouch(ino meta.Ino) (err error) {
	p.withScan(ino, func(f *inflow) {
		if p.splitProven(f, 1); f.scan == nil || f.split == 0 {
			return
		}
		at := f.scan.Progress()
		err = p.DB.Update(func(tx *meta.Tx) error {
			v := &meta.Video{Container: at.Container, Frames: at.Frames, End: f.split}
			if !at.Indexed && p.intake.files[ino] == f && p.vouch(tx, tx.NeedInode(ino), f, v) {
				tx.OnSuccess(func() { f.start, f.proof = v.End, nil })
			}
			return nil
		})
	})
	return err
}

// vouch records v, unless something other than the inflow has given the tender work to do.
func (p *Pool) vouch(tx *meta.Tx, n *meta.Inode, f *inflow, v *meta.Video) bool {
	job, queued := tx.Job(n.Ino)
	if !queued || job.From < f.start || !f.fits(p.Due(tx, n)) {
		return false
	}
	tx.SetVideo(n, v)
	tx.PutInode(n)
	tx.Dequeue(n.Ino)
	tx.Enqueue(n.Ino, v.End, n.Size, time.Now())
	tx.OnSuccess(func() { p.version.Add(1); p.changed.Raise() })
	return true
}
