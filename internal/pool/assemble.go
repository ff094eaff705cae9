package pool

import (
	"errors"
	"syscall"

	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/pool/heat"
	"github.com/apprfs/apprfs/internal/pool/trash"
	"github.com/apprfs/apprfs/internal/pool/writeback"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/video/ingest"
	"github.com/apprfs/apprfs/internal/video/playback"
	"github.com/apprfs/apprfs/internal/video/split"
)

// assemble makes the parts of a pool whose metadata is open, from the bottom up. It has no members yet.
func assemble(p *Pool, config meta.Config, orphans []meta.Ino, trashed meta.TrashTotals, blindPlacement bool) {
	p.Disks = &DiskEvents{pool: p}
	p.Store = stripe.NewStore(stripe.Options{
		Cache: p.Memory.Cache(), Spare: p.Memory.SpareCache(),
		Log: p.Log, Flawed: p.Disks.DisksChanged, Blind: blindPlacement,
	})
	p.Rules = tiering.NewRules(config.Scheme())
	p.Rules.SetFeatures(config)
	p.Queue = tiering.NewQueue(p.Rules)
	p.Losses = &content.Losses{}
	p.Pages = &content.PageCache{}
	p.Activity = &Activity{}
	p.Uses = &heat.Counter{}

	p.Ledger = writeback.NewLedger(p.Store, p.Rules, p.Memory.Stripe(), func() int64 { return p.Trash.Stored(0) })
	p.buffer = writeback.NewBuffer(writeback.BufferParts{
		DB: p.DB, Store: p.Store, Rules: p.Rules, Ledger: p.Ledger, Losses: p.Losses, Log: p.Log,
		Inspect: ingest.Inspect, StripeLimit: p.Memory.Stripe(),
	})

	p.Joiner = split.NewJoiner(p.buffer, p.Store)
	p.Files = content.NewReader(p.DB, p.Store, p.Rules, p.buffer, p.Joiner)
	p.Watches = content.NewWatches(p.buffer)
	p.Playback = playback.New(playback.Parts{
		DB: p.DB, Store: p.Store, Files: p.Files, Joiner: p.Joiner, Losses: p.Losses, Pages: p.Pages, Log: p.Log,
	})
	p.Info = fileinfo.New(fileinfo.Parts{
		DB: p.DB, Store: p.Store, Rules: p.Rules, Files: p.Files, Memory: p.buffer, Heat: p.Uses.Read, Damage: p.Playback.Damage,
	})

	p.Changes = writeback.NewChanges(p.DB)
	p.Orphans = writeback.NewOrphans(orphans)
	p.Ingest = ingest.New(ingest.Parts{
		DB: p.DB, Rules: p.Rules, Buffer: p.buffer, Room: p.Ledger, Log: p.Log, Memory: p.Memory.Scans(),
		Changed: p.Changes.Made, Open: p.Files.File, Watched: p.Watches.Watched, WritableDisks: p.Store.Writable,
	})
	p.Trash = trash.New(trash.Parts{
		DB: p.DB, Store: p.Store, Rules: p.Rules, Queue: p.Queue, Orphans: p.Orphans,
		DirtyBytes: p.buffer.DirtyBytes, Scanning: p.Ingest.Follows,
		HasRoom: func() bool {
			_, fits := p.Ledger.Promise(0)
			return fits && !errors.Is(p.Commits.Unsaved(), syscall.ENOSPC)
		},
	}, trashed)
	p.Offers = trash.NewOffers(p.Trash, p.update)
	p.Commits = writeback.NewCommitter(writeback.CommitterParts{
		DB: p.DB, Store: p.Store, Changes: p.Changes, Buffer: p.buffer, Ledger: p.Ledger, Orphans: p.Orphans,
		Scanner: p.Ingest, Log: p.Log, ChangesLimit: p.Memory.Changes(),
		Deposed: func() error { return p.Members.Deposed() },
		Freed:   func(tx *meta.Tx, ino meta.Ino) { p.announceChange(tx, ino, 0) },
		EvictTrash: func(room int64) bool {
			gone, _ := p.Trash.GiveWay(p.Changes.Update, room) // the caller goes on to report its own lack of room
			return gone.Entries > 0
		},
	})
	p.Gate = writeback.NewGate(p.Ledger, p.Commits)
}
