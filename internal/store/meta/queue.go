package meta

import (
	"time"

	"github.com/apprfs/apprfs/internal/wire"
)

// Job says that a range of a file has changed, and may not be in the tiers that it belongs in.
type Job struct {
	Ino      Ino
	From, To int64
	// First and Last are when the oldest and the newest change were made.
	First, Last time.Time
}

func readJob(ino Ino, r *wire.Reader) Job {
	return Job{ino, wire.Read[int64](r), wire.Read[int64](r), time.UnixMilli(r.Int()), time.UnixMilli(r.Int())}
}

func (tx *Tx) job(ino Ino, value []byte) Job {
	r := wire.NewReader(value)
	j := readJob(ino, r)
	tx.finish(r, "job")
	return j
}

// Job returns a file's job, if it has one.
func (tx *Tx) Job(ino Ino) (Job, bool) {
	if value := tx.kv.Get(key(queueKind, uint64(ino))); value != nil {
		return tx.job(ino, value), true
	}
	return Job{}, false
}

// Enqueue adds a range to a file's job.
func (tx *Tx) Enqueue(ino Ino, from, to int64, now time.Time) {
	tx.touchSketch(ino, from)
	first := now
	if old, ok := tx.Job(ino); ok {
		from, to, first = min(from, old.From), max(to, old.To), old.First
	}
	tx.kv.Put(key(queueKind, uint64(ino)), wire.Int(wire.Int(wire.Uint(wire.Uint(nil, from), to), first.UnixMilli()), now.UnixMilli()))
}

// Dequeue ends a file's job.
func (tx *Tx) Dequeue(ino Ino) { tx.kv.Delete(key(queueKind, uint64(ino))) }

// Jobs returns up to limit jobs, from an inode on.
func (tx *Tx) Jobs(from Ino, limit int) (jobs []Job) {
	for k, value := range tx.kv.Scan(key(queueKind), key(queueKind, uint64(from))) {
		jobs = append(jobs, tx.job(Ino(lastNumber(k)), value))
		if len(jobs) == limit {
			break
		}
	}
	return jobs
}

// Video is what the last scan made of a file in a video container.
type Video struct {
	Container string
	// Reason says why the file is not split; it is empty if it is.
	Reason string
	Frames int64
	// End is how far the scan could prove the file, and Bookmark resumes it there after an append.
	End      int64
	Bookmark []byte
}

func readVideo(r *wire.Reader) *Video {
	return &Video{string(r.Bytes()), string(r.Bytes()), wire.Read[int64](r), wire.Read[int64](r), r.Bytes()}
}

// Video returns n's video record, or nil.
func (tx *Tx) Video(n *Inode) *Video {
	if n.Flags&HasVideo == 0 {
		return nil
	}
	r := tx.need(key(videoKind, uint64(n.Ino)))
	v := readVideo(r)
	tx.finish(r, "video")
	return v
}

// SetVideo replaces n's video record, or with nil removes it. Only a split video keeps its sketch.
// The caller puts n.
func (tx *Tx) SetVideo(n *Inode, v *Video) {
	if v != nil && v.Reason == "" {
		tx.SetSketchQueued(n.Ino, true)
	} else if n.Flags&HasVideo != 0 {
		tx.deleteSketch(n.Ino)
	}
	k := key(videoKind, uint64(n.Ino))
	if v != nil {
		n.Flags = n.Flags&^NotVideo | HasVideo
		tx.kv.Put(k, wire.Bytes(wire.Uint(wire.Uint(wire.Bytes(wire.Bytes(nil, v.Container), v.Reason), v.Frames), v.End), v.Bookmark))
	} else if n.Flags&HasVideo != 0 {
		n.Flags &^= HasVideo
		tx.kv.Delete(k)
	}
}

// Videos lists up to limit files that have been scanned as videos, from an inode on.
func (tx *Tx) Videos(from Ino, limit int) []Ino { return numbers(tx, videoKind, from, limit) }
