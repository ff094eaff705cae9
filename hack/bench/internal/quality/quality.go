// Package quality measures how well and how fast lost frames are restored. docs/benchmarks.md explains the figures.
package quality

import (
	"context"
	"errors"
	"os"
	"os/signal"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/video/restore"
)

type options struct {
	single             int
	gops, plain, speed bool
	floor              int64
	share              float64
	picture            string
}

// Command returns the benchmark.
func Command() *cobra.Command {
	var o options
	cmd := &cobra.Command{
		Use:   "quality [CLIP...]",
		Short: "How well and how fast lost frames are restored, beside a frozen picture",
		RunE:  func(_ *cobra.Command, clips []string) error { return o.run(clips) },
	}
	flags := cmd.Flags()
	flags.IntVar(&o.single, "single", 3, "trials that lose 1% of the frames singly")
	flags.BoolVar(&o.gops, "gops", true, "lose every delta frame")
	flags.BoolVar(&o.plain, "plain", false, "restore without a sketch")
	flags.Float64Var(&o.share, "share", 0, "a sketch's share of its clip's size, up to 0.04 (default: what a pool of six disks gives it)")
	flags.Int64Var(&o.floor, "floor", restore.SketchFloor, "lower the floor of a sketch to so many bytes; with 0, a clip is treated as a part of a long film")
	flags.BoolVar(&o.speed, "speed", false, "time sketching and, with --gops, restoring beside plain decoding, and show peak memory")
	flags.StringVar(&o.picture, "picture", "", "draw original, concealed and restored frames into this PNG `file`")
	return cmd
}

func (o options) run(clips []string) error {
	if !(o.share >= 0 && o.share <= restore.SketchShare) {
		return errors.New("--share must be from 0 to 0.04")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	tools, err := restore.Find(ctx)
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "apprfs-quality-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	b := bench{tools: tools, dir: dir, share: o.share, floor: o.floor}
	switch {
	case o.picture != "":
		return b.picture(ctx, o.picture)
	case len(clips) == 0:
		return errors.New("name some clips")
	case o.speed:
		return b.speed(ctx, clips, o.gops)
	}
	return b.quality(ctx, clips, plan{o.single, o.gops, !o.plain})
}
