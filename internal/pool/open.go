package pool

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/journal"
)

// Open opens the pool on the disks, or makes one. If it refuses, the disks are unchanged.
func Open(opts Options) (*Pool, error) {
	opts.fillDefaults()
	found, err := members.Find(opts.Paths, members.Options{Open: opts.Open, Deadline: opts.Deadline, Log: opts.Log, ReadOnly: opts.ReadOnly})
	if err != nil {
		return nil, err
	}
	p := &Pool{
		opts: opts, Log: opts.Log, Changed: NewSignal(), Hurt: NewSignal(), stop: make(chan struct{}),
		dirty: newDirty(), flights: map[stripe.ID]*flight{}, watches: map[meta.Ino]*Watch{},
		committer: committer{changed: NewSignal(), urgent: NewSignal(), untidy: NewSignal()},
	}
	p.damage.stale = NewSignal()
	p.ledger.changesLimit.Store(opts.changesLimit())
	p.Store = stripe.NewStore(stripe.Options{Cache: opts.cacheLimit(), Log: opts.Log, Flawed: p.DisksChanged, Blind: opts.BlindPlacement})
	if found.Pool == "" || opts.Create == Always {
		err = p.create(found)
	} else {
		err = p.load(found)
	}
	if err == nil {
		err = p.start(found)
	}
	if err != nil {
		if p.Created {
			found.Unlabel()
		}
		err = errors.Join(err, p.release())
		found.Close()
		return nil, err
	}
	return p, nil
}

func (p *Pool) create(found *members.Found) error {
	if err := found.CheckBlank(); err != nil {
		return err
	} else if p.opts.Create == Never || p.opts.ReadOnly {
		return errors.New("none of the disks holds a pool; mount their filesystems, or make a pool with: apprfs init")
	}
	scheme := p.opts.Wish.over(coder.DefaultScheme(len(p.opts.Paths)))
	if err := scheme.Check(len(p.opts.Paths)); err != nil {
		return err
	} else if err := p.checkRemembered(); err != nil {
		return err
	}
	p.Created = true
	all, err := found.Label()
	if err != nil {
		return err
	}
	opts, err := p.claimState(found.Pool)
	if err != nil {
		return err
	}
	j, err := journal.Create(opts)
	if err != nil {
		return err
	}
	config := meta.Config{Seed: rand.Uint64(), Members: all, Scrubbed: time.Now().UTC()}
	config.SetScheme(scheme)
	t := now()
	p.DB, err = meta.Create(j, config, meta.Inode{
		Mode: syscall.S_IFDIR | 0o755, Links: 2, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
		Atime: t, Mtime: t, Ctime: t, Btime: t,
	})
	return err
}

func (p *Pool) load(found *members.Found) error {
	opts, err := p.claimState(found.Pool)
	if err != nil {
		return err
	}
	j, err := journal.Open(found.Disks(), opts)
	// A writer on another machine may have replaced the log by a checkpoint while it was being read.
	beside := p.opts.ReadOnly && slices.ContainsFunc(found.Disks(), (*disks.Disk).Remote)
	for tries := 0; beside && tries < 3 && err == nil && j.Standing() == journal.Broken; tries++ {
		if err = j.Close(); err == nil {
			j, err = journal.Open(found.Disks(), opts)
		}
	}
	if err == nil {
		if p.DB, err = meta.Open(j); errors.Is(err, journal.ErrCorrupt) && j.Empty() {
			err = journal.ErrNone
		}
	}
	if errors.Is(err, journal.ErrNone) {
		for _, d := range found.Disks() {
			if !d.Readable() {
				return fmt.Errorf("reading the journal of %s: %w", d.Path, d.Fault())
			}
		}
		return fmt.Errorf("%w; bring back another disk. Only if no disk has a shards directory was the pool's creation cut short; then empty them", err)
	}
	return err
}

func (p *Pool) start(found *members.Found) (err error) {
	if p.Members, err = members.Match(found, p.DB, p.Store, p); err != nil {
		return err
	}
	var config meta.Config
	err = p.DB.View(func(tx *meta.Tx) error {
		config = tx.Config()
		p.nextStripe.Store(uint64(tx.Counters().NextStripe))
		p.Unswept.Store(tx.Counters().Unswept)
		p.orphans.begin(tx.Orphans())
		for id, flaws := range tx.Flaws() {
			p.Store.SetFlaws(tx.NeedStripe(id).Record, flaws)
		}
		return nil
	})
	if err != nil {
		return err
	}
	p.scheme = config.Scheme()
	if p.ReadOnly = p.Members.WhyReadOnly(p.opts.Force || p.Created); p.opts.ReadOnly {
		if p.DB.Standing() == journal.Broken {
			p.Log.Warn("files may be missing or out of date: " + p.ReadOnly)
		} else {
			p.ReadOnly = "it was mounted with --read-only"
		}
	} else if p.Members.WhyReadOnly(false) != "" {
		p.DB.Force()
		p.Members.Force()
	}
	if p.ReadOnly == "" {
		if err := p.startWriting(); err != nil {
			return err
		}
	}
	if p.ReadOnly != "" {
		p.Members.Unlease()
	}
	p.remember()
	if !p.opts.Manual {
		p.workers.Go(p.commitLoop)
		p.workers.Go(p.tidyLoop)
		p.workers.Go(p.staleLoop)
	}
	return nil
}

func (p *Pool) startWriting() error {
	wished := p.opts.Wish.over(p.scheme)
	if wished != p.scheme {
		if err := wished.Check(len(p.Members.Active())); err != nil {
			return err
		}
		err := p.DB.Update(func(tx *meta.Tx) error {
			config := tx.Config()
			config.SetScheme(wished)
			tx.SetConfig(config)
			return nil
		})
		if err != nil {
			return err
		}
		p.scheme = wished
	}
	if err := p.Members.StartWriting(); err != nil {
		return err
	}
	if err := p.Members.SetDomains(p.opts.Domains); err != nil {
		return err
	}
	if p.Store.Writable() == 0 && !p.Created {
		p.ReadOnly = "none of its disks can be written to"
		return nil
	}
	if err := p.Commit(); err != nil && p.Created {
		return err
	} else if err != nil {
		p.Log.WithError(err).Warn("the journal cannot be written to")
	}
	if p.Created {
		p.DB.Drain()
	}
	p.noteJournalSize()
	p.ledger.space = p.Space()
	p.untidy.Raise()
	return nil
}
