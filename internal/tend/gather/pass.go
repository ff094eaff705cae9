package gather

import (
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/tend/regroup"
)

// These bound a batch, and so the memory and time that its plan takes.
const (
	mostFiles = 8192
	mostRuns  = 32768
)

// pass goes through the queue, and again for as long as that gets anywhere. A file leaves the queue when it is found
// to lie as it should, so on the round after the one that moved it.
type pass struct {
	*Parts
	next     meta.Ino
	progress bool

	// These are the work that has been taken from the queue.
	toSpread []stripe.ID
	batch    *batch
	// mostFree is the most room that there has been since the last Tidy.
	mostFree int64
}

// advance does one piece of work, and reports whether there is more.
func (p *pass) advance(ctx context.Context) (more bool, err error) {
	switch hindrance := p.hindrance(); {
	case ctx.Err() != nil || hindrance == diskMissing || hindrance == diskLeaving:
		return false, ctx.Err()
	case len(p.toSpread) > 0:
		return true, p.spreadOne(ctx)
	case p.batch != nil && hindrance == "":
		done, err := p.batch.advance(ctx)
		if done {
			p.endBatch()
		}
		return true, err
	}
	p.endBatch()
	queued, err := meta.Read(p.DB, func(tx *meta.Tx) []meta.Ino { return tx.QueuedGathers(p.next, mostFiles) })
	if err != nil {
		return false, err
	} else if len(queued) == 0 {
		more = p.progress
		p.next, p.progress = 0, false
		return more, nil
	}
	return true, p.take(ctx, queued)
}

func (p *pass) endBatch() {
	if p.batch != nil {
		p.progress = p.progress || p.batch.progress
		p.batch.task.End()
		p.batch = nil
	}
}

// verdict is what a file in the queue needs.
type verdict uint8

const (
	wait verdict = iota
	dequeue
	spread
	gather
)

// take judges files until it has a batch's worth.
func (p *pass) take(ctx context.Context, queued []meta.Ino) error {
	var films []*film
	var settled []meta.Ino
	known, firsts := folders{}, map[meta.Piece]bool{}
	bytesLeft := mostRuns / 2 * p.Store.Sets().HomeShardLimit()
	for _, ino := range queued {
		if bytesLeft <= 0 || len(p.toSpread) >= mostRuns || ctx.Err() != nil {
			break
		}
		p.next = ino + 1
		if p.IsOpenForWriting(ino) {
			continue
		}
		err := p.DB.View(func(tx *meta.Tx) error {
			switch v, f := p.judge(tx, ino, known); {
			case v == dequeue:
				settled = append(settled, ino)
			case v == spread:
				p.toSpread = append(p.toSpread, p.unwanted(tx, tx.NeedInode(ino))...)
			case v == gather && !firsts[f.first]: // a clone moves with its source
				firsts[f.first] = true
				films = append(films, f)
				bytesLeft -= f.size
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	if err := p.dequeue(settled, known); err != nil || len(films) == 0 || p.hindrance() != "" {
		return err
	}
	var err error
	p.batch, err = p.plan(ctx, films, known)
	return err
}

func (p *Parts) judge(tx *meta.Tx, ino meta.Ino, known folders) (verdict, *film) {
	n := tx.Inode(ino)
	if n == nil {
		return dequeue, nil
	} else if n.Links == 0 || p.isChanging(tx, ino) { // it may come back from the trash
		return wait, nil
	}
	target := p.Rules.Target(tx, n)
	wish := p.Rules.Wish(tx, n, target)
	if wish == tiering.Striped && len(p.unwanted(tx, n)) > 0 {
		return spread, nil
	} else if wish == tiering.Striped {
		return dequeue, nil
	}
	f := p.survey(tx, n)
	if wish == tiering.BesideFilm {
		if h, found := known.get(tx, n.Home.Dir).hostOf(tx.Name(n.Home), n.Data); found {
			f.home, f.hasHome = h.home, true
			f.worth += h.size
			p.count(tx, n, f)
		} else if target.Placement != policy.Home || n.Data < tiering.MinAtHome {
			return dequeue, nil
		}
	}
	switch {
	case f.size == 0:
		return dequeue, f
	case f.damaged || f.sparse && target.Placement != policy.Home:
		return wait, f
	}
	return gather, f
}

// unwanted lists a file's home shards, but for those that a file which should have a home uses too.
func (p *Parts) unwanted(tx *meta.Tx, n *meta.Inode) (members []stripe.ID) {
	if n.Flags&meta.Gathered == 0 {
		return nil
	}
	seen, resolver := map[stripe.ID]bool{}, p.Rules.Resolver(tx)
	wantsHome := func(u meta.User) bool {
		other := tx.NeedInode(u.Ino)
		return u.Ino != n.Ino && p.Rules.Wish(tx, other, resolver.Target(other)) != tiering.Striped
	}
	for piece := range homePieces(tx, n) {
		if !seen[piece.Stripe] && !slices.ContainsFunc(slices.Collect(tx.Users(piece.Stripe)), wantsHome) {
			members = append(members, piece.Stripe)
		}
		seen[piece.Stripe] = true
	}
	return members
}

// dequeue judges each file again as it takes it out, since it may have changed.
func (p *pass) dequeue(files []meta.Ino, known folders) error {
	const together = 64
	followed := map[meta.Ino]bool{}
	for some := range slices.Chunk(files, together) {
		err := p.Scheduler.Room.Update(func(tx *meta.Tx) error {
			for _, ino := range some {
				v, f := p.judge(tx, ino, known)
				if v != dequeue {
					continue
				}
				tx.SetGatherQueued(ino, false)
				n := tx.Inode(ino)
				if n == nil || n.Flags&meta.Gathered == 0 {
					continue
				} else if _, found := mainHome(tx, n); !found {
					n.Flags &^= meta.Gathered
					tx.PutInode(n)
				} else if f != nil && tiering.IsFilm(tx, n) && !followed[f.folder] {
					followed[f.folder] = true
					p.queueSidecars(tx, known.get(tx, f.folder))
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// queueSidecars has the small files of a folder follow a film that has come home.
func (p *pass) queueSidecars(tx *meta.Tx, f *folder) {
	for _, ino := range f.sidecars {
		n := tx.Inode(ino)
		if n == nil || n.Links == 0 || tx.GatherQueued(ino) {
			continue
		}
		h, found := f.hostOf(tx.Name(n.Home), n.Data)
		if home, atHome := tx.HomeOf(n); found && (!atHome || home != h.home) {
			p.Rules.QueueIfAway(tx, n)
			p.progress = true
		}
	}
}

// spreadOne turns a home shard into a stripe. Its room comes back only once its set has been regrouped, so that is
// done whenever half of the free room has gone.
func (p *pass) spreadOne(ctx context.Context) error {
	member, room := p.toSpread[0], p.Scheduler.Room
	p.toSpread = p.toSpread[1:]
	if room.Space().Free < p.mostFree/2 {
		if err := errors.Join(p.Tidy(ctx), room.Reclaim()); err != nil {
			return err
		}
		p.mostFree = 0
	}
	p.mostFree = max(p.mostFree, room.Space().Free)
	err := p.Spread(member, stripe.Claim{Depth: stripe.Margin})
	if errors.Is(err, syscall.ENOSPC) {
		p.toSpread = nil
	}
	p.progress = p.progress || err == nil
	if regroup.Passable(err) {
		return nil
	}
	return err
}
