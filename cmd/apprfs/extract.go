package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/extract"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/journal"
)

func newExtractCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "extract DISK... DIR",
		Short: "Copy everything readable out of a pool, without mounting it",
		Long: `Copy everything readable out of a pool into a new or empty directory, with owners, modes, times, links,
holes and extended attributes. It needs no FUSE and never writes to the disks, which may be read-only.
The index is built in $TMPDIR, and deleted afterwards.

A video that has lost non-key frames is written with stand-ins for them. What survives of any other damaged
file is written as NAME.partial, with zeros for the rest. Both are listed.

Exit status: 0 if every file was written under its own name, else 1.`,
		Example: "  apprfs extract /srv/disk{1..6} /mnt/rescue",
		Args:    arguments(2, 0),
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line for each name that is not an exact copy")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		paths, err := resolveAll(args[:len(args)-1])
		if err != nil {
			return err
		}
		dir, err := disks.Resolve(args[len(args)-1])
		if err != nil {
			return err
		}
		ctx, cancel := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer cancel()
		return extractPool(ctx, cmd.OutOrStdout(), paths, dir, *asJSON)
	}
	return cmd
}

func extractPool(ctx context.Context, out io.Writer, paths []string, dir string, asJSON bool) (err error) {
	if err := extract.CheckTarget(dir, paths); err != nil {
		return err
	}
	state, err := os.MkdirTemp("", "apprfs-extract-")
	if err != nil {
		return fmt.Errorf("the temporary index cannot be made (%w); set TMPDIR to a directory with room", err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(state)) }()
	debug.SetMemoryLimit(pool.DefaultMemory * 3 / 4)
	p, err := pool.Open(pool.Options{Paths: paths, StateRoot: state, ReadOnly: true, Manual: true, Log: newLog()})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
	broken := p.DB.Standing() == journal.Broken
	if !broken && p.Members.WhyReadOnly(false) != "" {
		p.Log.Warn("half of the disks or more are missing, and they may hold newer changes")
	}
	shown := newBar("extract")
	var unprinted error
	sum, err := extract.Run(ctx, p, dir, extract.Observer{Progress: shown.set, Found: func(f extract.Finding) {
		if asJSON {
			unprinted = printJSON(out, f)
		} else {
			printFinding(out, f)
		}
	}})
	shown.remove()
	if err = errors.Join(err, unprinted); err != nil {
		return fmt.Errorf("the copy in %s is incomplete: %w", dir, err)
	}
	if !asJSON {
		fmt.Fprintf(out, "Extracted %s, %s, to %s. Approximate: %d. Lost: %d.\n", plural(int(sum.Files), "file"),
			bytesText(sum.Bytes), printable(dir), sum.Findings[extract.Approximate], sum.Findings[extract.Lost])
	}
	if broken {
		return errors.New("part of the journal is unreadable, so files may be missing or old; try again with more of the disks")
	} else if n := sum.Findings[extract.Lost] + sum.Findings[extract.Failed]; n > 0 {
		return fmt.Errorf("%s could not be copied whole; everything else was copied", plural(int(n), "file"))
	}
	return nil
}

func printFinding(out io.Writer, f extract.Finding) {
	fmt.Fprintf(out, "%-11s  %s", f.Outcome, printable(f.Path))
	if f.SavedAs != "" {
		fmt.Fprintf(out, "  (what survives is in %s)", printable(f.SavedAs))
	} else if f.Problem != "" {
		fmt.Fprintf(out, "  (%s)", printable(f.Problem))
	}
	fmt.Fprintln(out)
}
