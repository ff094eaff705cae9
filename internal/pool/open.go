package pool

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/members"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/journal"
)

// opener is a pool that is being opened.
type opener struct {
	pool  *Pool
	opts  Options
	found *members.Found
}

// Open opens the pool on the disks, or makes one. If it refuses, the disks are unchanged.
func Open(opts Options) (*Pool, error) {
	opts.fillDefaults()
	found, err := members.Find(opts.Paths, members.Options{Open: opts.Open, Deadline: opts.Deadline, Log: opts.Log, ReadOnly: opts.ReadOnly})
	if err != nil {
		return nil, err
	}
	p := &Pool{Log: opts.Log, Memory: Budget(opts.Memory), noConceal: opts.NoConceal}
	o := opener{p, opts, found}
	if found.Pool == "" || opts.Create == Always {
		err = o.create()
	} else {
		err = o.load()
	}
	if err == nil {
		err = o.start()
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

func (o opener) create() error {
	if err := o.found.CheckBlank(); err != nil {
		return err
	} else if o.opts.Create == Never || o.opts.ReadOnly {
		return errors.New("none of the disks holds a pool; mount their filesystems, or make a pool with: apprfs init")
	}
	config := meta.Config{Seed: rand.Uint64(), Scrubbed: time.Now().UTC()}
	if o.opts.Format > meta.Format1 {
		config.Format = o.opts.Format
	}
	config.SetScheme(o.opts.Wish.over(coder.DefaultScheme(len(o.opts.Paths))))
	if err := config.Scheme().Check(len(o.opts.Paths)); err != nil {
		return err
	} else if err := o.opts.check(config); err != nil {
		return err
	} else if err := o.checkRemembered(); err != nil {
		return err
	}
	o.pool.Created = true
	all, err := o.found.Label(config.Version())
	if err != nil {
		return err
	}
	opts, err := o.claimState()
	if err != nil {
		return err
	}
	j, err := journal.Create(opts)
	if err != nil {
		return err
	}
	config.Members = all
	o.opts.grant(&config)
	o.opts.decide(&config, areSeparate(o.found.Disks()))
	t := meta.Now()
	o.pool.DB, err = meta.Create(j, config, meta.Inode{
		Mode: syscall.S_IFDIR | 0o755, Links: 2, UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()),
		Atime: t, Mtime: t, Ctime: t, Btime: t,
	})
	return err
}

func (o opener) load() error {
	j, err := o.openJournal()
	if err == nil {
		o.pool.DB, err = meta.Open(j)
		if errors.Is(err, journal.ErrCorrupt) && j.Empty() {
			err = journal.ErrNone
		}
	}
	if !errors.Is(err, journal.ErrNone) {
		return err
	}
	for _, d := range o.found.Disks() {
		if !d.Readable() {
			return fmt.Errorf("reading the journal of %s: %w", d.Path, d.Fault())
		}
	}
	return fmt.Errorf("%w; bring back another disk. Only if no disk has a shards directory was the pool's creation cut short; then empty them", err)
}

func (o opener) openJournal() (*journal.Journal, error) {
	opts, err := o.claimState()
	if err != nil {
		return nil, err
	}
	// A writer on another machine may have replaced the log by a checkpoint while it was being read.
	besideWriter := o.opts.ReadOnly && slices.ContainsFunc(o.found.Disks(), (*disks.Disk).Remote)
	for tries := 0; ; tries++ {
		j, err := journal.Open(o.found.Disks(), opts)
		if err != nil || !besideWriter || tries == 3 || j.Standing() != journal.Broken {
			return j, err
		} else if err := j.Close(); err != nil {
			return nil, err
		}
	}
}

func (o opener) start() error {
	p := o.pool
	var config meta.Config
	var orphans []meta.Ino
	var trashed meta.TrashTotals
	err := p.DB.View(func(tx *meta.Tx) error {
		config = tx.Config()
		orphans = tx.Orphans()
		trashed = tx.Trash().Totals()
		return nil
	})
	if err != nil {
		return err
	}
	assemble(p, config, orphans, trashed, o.opts.BlindPlacement)
	if p.Members, err = members.Match(o.found, p.DB, p.Store, p.Disks); err != nil {
		return err
	}
	err = p.DB.View(func(tx *meta.Tx) error {
		p.Disks.Unswept.Store(tx.Counters().Unswept)
		for id, flaws := range tx.Flaws() {
			rec := tx.NeedStripe(id).Record
			p.Store.SetFlaws(rec, append(p.Store.Flaws(rec), flaws...)) // a set has those of its members already
		}
		return nil
	})
	if err != nil {
		return err
	}
	o.decideReadOnly()
	if p.ReadOnly == "" {
		if err := o.startWriting(); err != nil {
			return err
		}
	}
	if p.ReadOnly != "" {
		p.Members.Unlease()
	}
	o.remember()
	var life context.Context
	life, p.stop = context.WithCancel(context.Background())
	if !o.opts.Manual {
		p.workers.Go(func() { p.Commits.Run(life) })
		p.workers.Go(func() { p.Playback.Run(life) })
	}
	return nil
}

func (o opener) decideReadOnly() {
	p := o.pool
	p.ReadOnly = p.Members.WhyReadOnly(o.opts.Force || p.Created)
	switch {
	case o.opts.ReadOnly && p.DB.Standing() == journal.Broken:
		p.Log.Warn("files may be missing or out of date: " + p.ReadOnly)
	case o.opts.ReadOnly:
		p.ReadOnly = "it was mounted with --read-only"
	case p.Members.WhyReadOnly(false) != "":
		p.DB.Force()
		p.Members.Force()
	}
}

func (o opener) startWriting() error {
	p := o.pool
	p.Commits.SetWritable(true)
	if err := o.reconfigure(); err != nil {
		return err
	} else if err := p.Members.StartWriting(); err != nil {
		return err
	} else if err := p.Members.SetDomains(o.opts.Domains); err != nil {
		return err
	}
	if p.Store.Writable() == 0 && !p.Created {
		p.ReadOnly = "none of its disks can be written to"
		p.Commits.SetWritable(false)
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
	p.Commits.MeasureJournal()
	return nil
}

// reconfigure grants the owner's wishes. Background jobs bring the stripes into line.
func (o opener) reconfigure() error {
	p := o.pool
	stored, err := meta.Read(p.DB, (*meta.Tx).Config)
	if err != nil {
		return err
	}
	wished := stored
	wished.SetScheme(o.opts.Wish.over(p.Scheme()))
	if p.Members.Format() > wished.Version() {
		// Some label shows that an upgrade was cut short. The others follow before the journal is written to.
		wished = upgraded(wished, p.hasSeparateDisks())
	}
	if err := o.opts.check(wished); err != nil {
		return err
	}
	o.opts.grant(&wished)
	if reflect.DeepEqual(wished, stored) {
		return nil
	} else if err := wished.Scheme().Check(len(p.Members.Active())); err != nil && wished.Scheme() != p.Scheme() {
		return err
	}
	p.Rules.SetScheme(wished.Scheme())
	return p.DB.Update(func(tx *meta.Tx) error {
		p.Queue.Configure(tx, wished)
		return nil
	})
}
