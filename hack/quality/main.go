// Quality measures how well and how fast lost frames are restored. docs/restore.md explains the figures.
//
//	go run ./hack/quality [-single N] [-gops] [-plain] [-share S] CLIP...
//	go run ./hack/quality -speed [-seconds 20,60] CLIP
//	go run ./hack/quality -picture OUT.png
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"

	"github.com/apprfs/apprfs/internal/video/restore"
)

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "quality:", err)
		os.Exit(1)
	}
}

func run() error {
	single := flag.Int("single", 3, "trials that lose 1% of the frames singly")
	gops := flag.Bool("gops", true, "lose every delta frame")
	plain := flag.Bool("plain", false, "restore without a sketch")
	share := flag.Float64("share", 0, "a sketch's share of its clip's size, up to 0.04 (default: what a pool of six disks gives it)")
	speed := flag.Bool("speed", false, "time sketching and restoring one clip at some lengths, and show peak memory")
	seconds := flag.String("seconds", "20,60", "the lengths for -speed")
	picture := flag.String("picture", "", "draw original, concealed and restored frames into this PNG `file`")
	flag.Parse()
	if !(*share >= 0 && *share <= restore.SketchShare) {
		return errors.New("-share must be from 0 to 0.04")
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
	b := bench{tools: tools, dir: dir, share: *share}
	switch {
	case *picture != "":
		return b.picture(ctx, *picture)
	case flag.NArg() == 0:
		return errors.New("name some clips")
	case *speed:
		lengths, err := parseLengths(*seconds)
		if err != nil {
			return err
		}
		return b.speed(ctx, flag.Arg(0), lengths)
	}
	return b.quality(ctx, flag.Args(), plan{*single, *gops, !*plain})
}
