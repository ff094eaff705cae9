// Package pool is the filesystem without FUSE: names, attributes, and the reading and writing of files. Open puts a
// pool together from its parts, which keep all the state and every lock; docs/architecture.md gives their order.
//
// It may use everything in store, video and writeback, and knows nothing of background jobs.
package pool

import (
	"context"
	"errors"
	"os"
	"sync"
	"syscall"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/pool/trash"
	"github.com/apprfs/apprfs/internal/pool/writeback"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/video/ingest"
	"github.com/apprfs/apprfs/internal/video/playback"
	"github.com/apprfs/apprfs/internal/video/split"
)

// Pool is safe for concurrent use. Its fields do not change once it is open.
type Pool struct {
	ID     disks.PoolID
	Log    logrus.FieldLogger
	Memory Budget
	// Created says that Open made the pool.
	Created bool
	// ReadOnly says why nothing may be changed; it is empty if things may.
	ReadOnly string
	// StateDir is the pool's own state directory, or "" if it has none.
	StateDir string

	// What is stored.
	DB      *meta.DB
	Store   *stripe.Store
	Members *members.Set
	Disks   *DiskEvents
	Rules   *tiering.Rules
	Queue   *tiering.Queue

	// Reading.
	Files    *content.Reader
	Watches  *content.Watches
	Losses   *content.Losses
	Pages    *content.PageCache
	Joiner   *split.Joiner
	Playback *playback.Player
	Info     *fileinfo.Describer

	// Writing.
	Gate    *writeback.Gate
	Ledger  *writeback.Ledger
	Ingest  *ingest.Splitter
	Changes *writeback.Changes
	Commits *writeback.Committer
	Orphans *writeback.Orphans
	buffer  *writeback.Buffer

	// Deleted files, and those on their way back.
	Trash  *trash.Bin
	Offers *trash.Offers

	// What programs are doing.
	Activity *Activity
	Uses     *heat.Counter

	noConceal bool
	stateLock *os.File
	stop      context.CancelFunc
	workers   sync.WaitGroup
}

// Scheme returns the pool's code, layout and parities.
func (p *Pool) Scheme() coder.Scheme { return p.Rules.Scheme() }

// Commit makes every change so far durable.
func (p *Pool) Commit() error { return p.Commits.Commit() }

// Available returns the room as programs find it. What the trash and spare parity hold is free, and while changes
// cannot be saved for lack of room, nothing is.
func (p *Pool) Available() stripe.Space {
	space := p.Ledger.Space()
	if !space.Journal {
		space.Free = 0
	}
	space.Free = min(space.Total, space.Free+p.Ledger.Spare())
	if errors.Is(p.Commits.Unsaved(), syscall.ENOSPC) {
		space.Free = 0
	}
	return space
}

// update changes the metadata for a program.
func (p *Pool) update(fn func(*meta.Tx) error) error { return p.Commits.Update(p.forProgram(fn)) }

func (p *Pool) forProgram(fn func(*meta.Tx) error) func(*meta.Tx) error {
	p.Activity.noteChange()
	return func(tx *meta.Tx) error {
		if p.Commits.Closing() {
			return os.ErrClosed
		}
		return fn(tx)
	}
}

// Close makes everything durable and lets go of the disks. Background jobs must have stopped; calls from
// programs fail from now on.
func (p *Pool) Close() error {
	p.Commits.BeginClosing()
	p.stop()
	p.workers.Wait()
	err := p.Commits.Close(p.Disks.Unswept.Load())
	return errors.Join(err, p.release())
}

// release lets go of as much as has been opened.
func (p *Pool) release() (err error) {
	if p.buffer != nil {
		p.Gate.Wait()
		p.buffer.Wait()
	}
	if p.DB != nil {
		err = p.DB.Close()
	}
	if p.Members != nil {
		p.Store.WaitForReaders()
		p.Members.Close()
	}
	if p.stateLock != nil {
		err = errors.Join(err, p.stateLock.Close())
	}
	return err
}
