package census

import (
	"context"
	"slices"

	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// inodeSet is a bitmap, in pages, since inode numbers are sparse in an old pool.
type inodeSet map[meta.Ino]*[16]uint64

func (s inodeSet) add(ino meta.Ino) (isNew bool) {
	page := s[ino/1024]
	if page == nil {
		page = new([16]uint64)
		s[ino/1024] = page
	}
	word, bit := &page[ino%1024/64], uint64(1)<<(ino%64)
	isNew = *word&bit == 0
	*word |= bit
	return isNew
}

// Damaged passes on each file that is approximate or lost.
func (c *Census) Damaged(ctx context.Context, fn func(meta.Ino, content.State) error) error {
	_, err := c.count(ctx, fn)
	return err
}

// tally is one count.
type tally struct {
	*Parts
	counts  Counts
	domains domainSurvey
	// damaged may be nil.
	damaged func(meta.Ino, content.State) error
	// weak files have been counted as degraded, and judged ones looked at for worse.
	weak, judged inodeSet
	seen         [meta.Tiers]bool
}

func (c *Census) count(ctx context.Context, damaged func(meta.Ino, content.State) error) (Counts, error) {
	t := tally{Parts: &c.parts, domains: surveyDomains(c.parts.Members.All()), damaged: damaged, weak: inodeSet{}, judged: inodeSet{}}
	t.counts.Domains = t.domains.exposures
	for tier := range meta.Tiers {
		p := t.Rules.ForNew(meta.Class{Tier: tier})
		t.counts.Margins[tier] = min(max(p.Tolerance(), p.Level), max(0, t.Store.Writable()-1))
	}
	orphans, err := meta.Read(t.DB, (*meta.Tx).Orphans)
	if err != nil {
		return t.counts, err
	}
	for _, ino := range orphans {
		t.weak.add(ino)
		t.judged.add(ino)
	}
	err = t.DB.EachStripe(ctx, 0, t.addStripe)
	// What an empty tier will risk is worth knowing before it is filled.
	for _, tier := range []meta.Tier{meta.Cold, meta.Delta} {
		if t.seen[tier] {
			continue
		} else if health, ok := t.Store.Foresee(t.Rules.ForNew(meta.Class{Tier: tier})); ok {
			t.domains.count(health, health.Margin(), tier, 0)
		}
	}
	return t.counts, err
}

func (t *tally) addStripe(s meta.Stripe) error {
	health := t.Store.Health(s.Record)
	margin, tier := health.Margin(), s.Class.Tier
	var files []meta.Ino
	if margin < t.Rules.Tolerance(s.Class) || health.Flawed() > 0 {
		var onlyTrash bool
		err := t.DB.View(func(tx *meta.Tx) error {
			files, onlyTrash = t.usersOutsideTrash(tx, s)
			return nil
		})
		if err != nil || onlyTrash {
			return err
		}
		files = slices.DeleteFunc(files, meta.Ino.IsSketch)
	}
	t.domains.count(health, margin, tier, s.Live)
	if !t.seen[tier] || margin < t.counts.Margins[tier] {
		t.counts.Margins[tier] = margin
		t.seen[tier] = true
	}
	for _, ino := range files {
		if t.weak.add(ino) {
			t.counts.Degraded++
		}
		if margin < 0 && t.judged.add(ino) {
			if err := t.judge(ino); err != nil {
				return err
			}
		}
	}
	return nil
}

// usersOutsideTrash leaves out deleted files, whose damage is no damage of the pool's.
func (t *tally) usersOutsideTrash(tx *meta.Tx, s meta.Stripe) (users []meta.Ino, onlyTrash bool) {
	trashIsEmpty := tx.Trash().Totals().Held == 0
	for _, u := range tx.GuardedUsers(s) {
		if trashIsEmpty || !tx.Trash().Holds(u.Ino) {
			users = append(users, u.Ino)
		} else {
			onlyTrash, t.counts.flawedTrash = true, true
		}
	}
	return users, onlyTrash && len(users) == 0
}

// judge looks at a degraded file that has bytes in a stripe which is past its parity.
func (t *tally) judge(ino meta.Ino) error {
	state, _ := t.Files.State(ino) // a file that has been deleted since is no longer damaged
	switch state {
	case content.Approximate:
		t.counts.Approximate++
	case content.Lost:
		t.counts.Lost++
	default:
		return nil
	}
	t.counts.Degraded--
	if t.damaged == nil {
		return nil
	}
	return t.damaged(ino, state)
}
