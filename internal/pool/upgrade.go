package pool

import (
	"fmt"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// Upgrade is what moving a pool to the newest format changes.
type Upgrade struct {
	Before, After meta.Config
}

// IsNeeded reports whether the pool has an older format.
func (u Upgrade) IsNeeded() bool { return u.Before.Version() < disks.Format }

// upgraded returns the configuration of the newest format, with its settings decided as for a new pool.
func upgraded(config meta.Config, separate bool) meta.Config {
	if config.Version() < disks.Format {
		config.Format = disks.Format
		Settings{SpareParity: Auto, Homes: Auto, Trash: Auto}.decide(&config, separate)
	}
	return config
}

// PlanUpgrade changes nothing.
func (p *Pool) PlanUpgrade() (Upgrade, error) {
	config, err := meta.Read(p.DB, (*meta.Tx).Config)
	return Upgrade{config, upgraded(config, p.hasSeparateDisks())}, err
}

// Upgrade moves the pool to the newest format. The labels come first, since they are what makes an older release
// refuse the pool. If it is cut short after one of them, the next mount finishes it.
func (p *Pool) Upgrade() (Upgrade, error) {
	plan, err := p.PlanUpgrade()
	if err != nil {
		return plan, err
	} else if !plan.IsNeeded() {
		return plan, p.Commit() // an earlier try may have failed at its commit
	} else if p.ReadOnly != "" {
		return plan, fmt.Errorf("the pool is read-only: %s", p.ReadOnly)
	} else if err := p.Members.Relabel(disks.Format); err != nil {
		return plan, err
	}
	separate := p.hasSeparateDisks()
	err = p.Commits.Update(func(tx *meta.Tx) error {
		plan.After = upgraded(tx.Config(), separate)
		p.Queue.Configure(tx, plan.After)
		return nil
	})
	if err != nil {
		return plan, err
	}
	return plan, p.Commit()
}
