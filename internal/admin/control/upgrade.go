package control

import (
	"context"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// UpgradeReport is what `apprfs upgrade` reports.
type UpgradeReport struct {
	From   meta.Format `json:"from_format"`
	To     meta.Format `json:"format"`
	DryRun bool        `json:"dry_run"`
	// Settings are those that the upgrade decides.
	Settings []Setting `json:"settings"`
}

// Setting is a flag that the pool stores, and its value.
type Setting struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

type upgradeRequest struct{ DryRun bool }

var upgradeRoute = route[upgradeRequest, UpgradeReport]("/upgrade")

// Upgrade moves the pool to the newest format, or with dryRun only says what that would change.
func (c *Client) Upgrade(ctx context.Context, dryRun bool) (UpgradeReport, error) {
	return ask(ctx, c, upgradeRoute, upgradeRequest{dryRun})
}

func (d Daemon) upgrade(_ context.Context, req upgradeRequest) (UpgradeReport, error) {
	do := d.Jobs.Upgrade
	if req.DryRun {
		do = d.Pool.PlanUpgrade
	}
	d.Pool.Members.Check()
	u, err := do()
	return UpgradeReport{From: u.Before.Version(), To: u.After.Version(), DryRun: req.DryRun, Settings: decided(u)}, err
}

func decided(u pool.Upgrade) []Setting {
	settings := []Setting{}
	add := func(name string, before, after *bool, on, off string) {
		switch {
		case before != nil || after == nil:
		case *after:
			settings = append(settings, Setting{name, on})
		default:
			settings = append(settings, Setting{name, off})
		}
	}
	add("spare-parity", u.Before.SpareParity, u.After.SpareParity, "on", "off")
	add("video-placement", u.Before.Homes, u.After.Homes, "home", "striped")
	if u.Before.Trash == nil && u.After.Trash != nil {
		settings = append(settings, Setting{"trash", pool.TrashText(*u.After.Trash)})
	}
	return settings
}

// suggestUpgrade names what a pool of an older format would gain, if anything.
func suggestUpgrade(u pool.Upgrade) string {
	turnsOn := func(before, after *bool) bool { return before == nil && after != nil && *after }
	switch {
	case turnsOn(u.Before.SpareParity, u.After.SpareParity) && u.Before.DeltaParity < u.Before.Parity:
		return "Run apprfs upgrade: free room will then keep videos exact through more dead disks, and each will lie on one disk. " +
			"For the spare parity without a new format, mount once with --spare-parity on."
	case turnsOn(u.Before.Homes, u.After.Homes):
		return "Run apprfs upgrade, and each video will be kept on one disk, so that the others can sleep while it plays."
	case u.Before.Trash == nil && u.After.Trash != nil && *u.After.Trash > 0:
		return "Run apprfs upgrade, and deleted files will be kept for a week while there is room."
	}
	return ""
}
