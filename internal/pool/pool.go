// Package pool is the filesystem without FUSE: files and names on top of the metadata and the stripes.
//
// Written data waits in memory. When there is a stripe's worth, or at a commit, it is sealed: its extents enter
// the metadata and its shards are written in the background. A commit waits for those shards, then logs the
// batch, and only then are freed shards deleted.
package pool

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
)

// Pool is safe for concurrent use. The exported parts are for background work.
type Pool struct {
	ID      disks.PoolID
	DB      *meta.DB
	Store   *stripe.Store
	Members *members.Set
	Log     logrus.FieldLogger
	// Created says that Open made the pool.
	Created bool
	// ReadOnly says why nothing may be changed; it is empty if things may.
	ReadOnly string
	// Changed is raised by each commit of changes, and Hurt when disks or shards go bad or come back.
	Changed, Hurt Signal
	// Unswept says that the disks may hold shards that nothing names. A sweep clears it as it begins.
	Unswept atomic.Bool

	opts       Options
	stateLock  *os.File
	scheme     coder.Scheme
	nextStripe atomic.Uint64
	version    atomic.Uint64
	lastIO     atomic.Int64
	lastChange atomic.Int64

	// The metadata's lock guards these.
	closing bool
	dirty   *dirty
	flights map[stripe.ID]*flight
	watches map[meta.Ino]*Watch

	committer
	intake     intake
	ledger     ledger
	loan       loan
	removals   removals
	orphans    orphans
	windows    windowCache
	streams    streams
	neighbours neighbours
	damage     damageCache
	video      videoState
	heat       heatState

	stop    chan struct{}
	workers sync.WaitGroup
}

// Signal wakes a worker. Raising it never blocks, and many raises may count as one.
type Signal chan struct{}

// NewSignal returns a Signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise wakes the worker, now or when it next waits.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Scheme returns the pool's code, layout and parities.
func (p *Pool) Scheme() coder.Scheme { return p.scheme }

// NewStripeID returns an ID that no stripe has.
func (p *Pool) NewStripeID() stripe.ID { return stripe.ID(p.nextStripe.Add(1) - 1) }

// Version changes whenever the metadata does.
func (p *Pool) Version() uint64 { return p.version.Load() }

// SinceIO returns how long ago a program last read or wrote data.
func (p *Pool) SinceIO() time.Duration { return time.Since(started) - time.Duration(p.lastIO.Load()) }

// SinceChange returns how long ago a program last changed anything.
func (p *Pool) SinceChange() time.Duration {
	return time.Since(started) - time.Duration(p.lastChange.Load())
}

// started is the origin of a clock that never jumps.
var started = time.Now()

func stamp(at *atomic.Int64) { at.Store(int64(time.Since(started))) }

func now() meta.Time { return meta.TimeOf(time.Now()) }

// DisksChanged is part of members.Host.
func (p *Pool) DisksChanged() {
	p.ledger.expire()
	p.LossChanged()
	p.Hurt.Raise()
}

// Sweep is part of members.Host.
func (p *Pool) Sweep() {
	p.Unswept.Store(true)
	p.Hurt.Raise()
}

// Close makes everything durable and lets go of the disks. Background work must have stopped; calls from
// programs fail from now on.
func (p *Pool) Close() error {
	p.DB.Exclusively(func() { p.closing = true })
	close(p.stop)
	p.workers.Wait()
	var err error
	if p.ReadOnly == "" {
		err = p.finish()
	}
	return errors.Join(err, p.release())
}

func (p *Pool) finish() error {
	if err := p.Reclaim(); err != nil || !p.wrote.Load() {
		return err
	}
	// This batch also shows that the one before it was not torn, should that ever go bad.
	err := p.DB.Update(func(tx *meta.Tx) error {
		tx.SetUnswept(p.Unswept.Load())
		return nil
	})
	if err == nil {
		err = p.Commit()
	}
	if err != nil {
		p.Log.WithError(err).Warn("everything is saved, but the next mount will search for stray shards")
	} else if err := p.trimJournal(); err != nil {
		p.Log.WithError(err).Warn("everything is saved, but the journal could not be shortened")
	}
	return nil
}

func (p *Pool) release() (err error) {
	p.flying.Wait()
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
