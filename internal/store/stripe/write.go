package stripe

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/buffer"
)

// Content is the bytes of a stripe that is to be written.
type Content interface {
	Len() int64
	// CopyAt fills p from off, as far as there are bytes, and returns how many.
	CopyAt(p []byte, off int64) int
}

// Write stores content durably under id, on other disks if some fail.
func (s *Store) Write(id ID, p Protection, content Content, claim Claim) (Record, error) {
	u, err := s.write(id, p, content, claim, false)
	if err != nil {
		return Record{}, err
	}
	return u.Record, nil
}

// WriteUnsynced is Write, except that it may leave the shards for Sync, which must then follow.
func (s *Store) WriteUnsynced(id ID, p Protection, content Content, claim Claim) (*Unsynced, error) {
	return s.write(id, p, content, claim, true)
}

func (s *Store) write(id ID, p Protection, content Content, claim Claim, syncLater bool) (*Unsynced, error) {
	s.cache.giveBack(content.Len())
	var full []*disks.Disk
	turn := s.turn[p.Role].Add(1)
	for {
		at, err := s.place(p, content.Len(), claim, full, turn)
		if err != nil && s.Writable() == 0 {
			return nil, errors.New("no disk can be written to")
		} else if err != nil {
			return nil, err
		}
		rec := Record{ID: id, Length: content.Len(), Salt: Salt(rand.Uint64()), Code: at.spec}
		for _, d := range at.disks {
			rec.Disks = append(rec.Disks, d.ID)
		}
		g := rec.geometry()
		u := &Unsynced{Record: rec, disks: at.disks, files: make([]disks.Writer, len(at.disks))}
		makeFile := reserving(rec, p.Tier.Write)
		if syncLater && !slices.ContainsFunc(at.disks, (*disks.Disk).Remote) {
			makeFile = u.keepOpen()
		}
		release := s.holdUploads(rec, at.disks)
		failures, err := writeShards(rec, g.blocks(), at.disks, makeFile, 0, func(block int, row [][]byte) (bool, error) {
			for i, data := range row[:rec.Code.Data] {
				clear(data[content.CopyAt(data, int64(i)*g.shardLen+int64(block)*Payload):])
			}
			return true, g.code.Encode(row)
		})
		release()
		u.failures = failures
		if err == nil && u.Err() == nil {
			return u, nil
		}
		u.abandon()
		s.Delete(rec)
		if err != nil {
			return nil, fmt.Errorf("coding stripe %d: %w", id, err)
		}
		// Other failures have taken their disks out of use, so the loop ends.
		for i, failure := range failures {
			if failure != nil && (errors.Is(failure, syscall.ENOSPC) || at.disks[i].Writable()) {
				full = append(full, at.disks[i])
			}
		}
	}
}

// sliceBlocks returns the blocks of each shard that are written at a time: 1 MiB, less in a wide stripe.
func sliceBlocks(shards int) int {
	blocks := maxRun
	for blocks > 2 && blocks*shards > 96 {
		blocks /= 2
	}
	return blocks
}

type (
	// fileMaker is Disk.Write or Disk.Replace.
	fileMaker func(*disks.Disk, string, func(disks.Writer) error) error
	// rowFiller fills the payloads of one row, or returns false to have it stored as bad.
	rowFiller func(block int, row [][]byte) (known bool, err error)
)

// reserving returns a fileMaker that allocates each shard in one piece.
func reserving(rec Record, makeFile fileMaker) fileMaker {
	return func(d *disks.Disk, name string, fill func(disks.Writer) error) error {
		return makeFile(d, name, func(w disks.Writer) error {
			for i := range rec.Disks {
				if rec.Shard(i).Path() == name {
					disks.Reserve(w, rec.SizeOf(i))
				}
			}
			return fill(w)
		})
	}
}

// writeShards writes so many rows of the shards that have a target. One slice is filled while the disks write the one before,
// behind which backlog more may wait. It returns each disk's failure, and fill's.
func writeShards(rec Record, rows int, targets []*disks.Disk, makeFile fileMaker, backlog int, fill rowFiller) (failures []error, err error) {
	var wg sync.WaitGroup
	failures = make([]error, len(targets))
	queues := make([]chan *buffer.Buffer, len(targets))
	for i, d := range targets {
		if d == nil {
			continue
		}
		queues[i] = make(chan *buffer.Buffer, backlog)
		wg.Go(func() {
			failures[i] = makeFile(d, rec.Shard(i).Path(), func(w disks.Writer) error {
				for slice := range queues[i] {
					if err := w.Write(slice.B); err != nil {
						return err
					}
					slice.Put()
				}
				return err // set before the queue was closed
			})
			for slice := range queues[i] {
				slice.Put()
			}
		})
	}
	g, step := rec.geometry(), sliceBlocks(len(targets))
	// Two slices are in memory at a time, and should be small against a stripe that a small budget has kept short.
	for step > 4 && 3*step > g.blocks() {
		step /= 2
	}
	for from := 0; from < rows && err == nil; from += step {
		err = fillSlice(rec, g, from, min(from+step, rows), queues, fill)
	}
	for _, queue := range queues {
		if queue != nil {
			close(queue)
		}
	}
	wg.Wait()
	return failures, err
}

// fillSlice gives fill rows of the stripe's full length. What a short member has no room for is dropped.
func fillSlice(rec Record, g geometry, from, to int, queues []chan *buffer.Buffer, fill rowFiller) error {
	lead := 0
	if from == 0 {
		lead = headerSize
	}
	slice, row := make([]*buffer.Buffer, len(queues)), make([][]byte, len(queues))
	for i, queue := range queues {
		if queue == nil {
			continue
		}
		slice[i] = buffer.Get(lead + g.size(from, to))
		if from == 0 {
			rec.writeHeader(slice[i].B[:lead], i)
		}
	}
	for block := from; block < to; block++ {
		start := lead + (block-from)*blockSize
		for i, b := range slice {
			if b != nil {
				row[i] = b.B[start:][:g.payload(block)]
			}
		}
		known, err := fill(block, row)
		if err != nil {
			return err
		}
		for i, b := range slice {
			own := g.of(rec, i)
			switch {
			case b == nil || block >= own.blocks():
			case known:
				rec.Shard(i).seal(b.B[start:][:own.size(block, block+1)], block, own.payload(block))
			default:
				clear(b.B[start:][:own.size(block, block+1)])
			}
		}
	}
	for i, b := range slice {
		switch own := g.of(rec, i); {
		case b == nil:
		case from < own.blocks():
			b.B = b.B[:lead+own.size(from, min(to, own.blocks()))]
			queues[i] <- b
		default:
			b.Put()
		}
	}
	return nil
}
