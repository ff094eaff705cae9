package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/importer"
	"github.com/apprfs/apprfs/internal/admin/text"
)

// importMemory is the Go runtime's soft limit in an import.
const importMemory = 192 << 20

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import [flags] SOURCE... DIR",
		Short: "Merge directories into a mounted pool, or move them there in place",
		Long: `Merge the contents of each SOURCE into DIR, in a mounted pool, with owners, modes, times, ACLs, extended
attributes, holes and links. Nothing is overwritten: different files of one name stay where they are, and are listed.

With --move, each file is removed from its source once its copy is durable and has been read back from the
disks, so the pool can grow on the drives that the files are leaving.

An import may be stopped at any moment, even by a power cut. Run it again, and it goes on.

Exit status: 0 if everything was imported, or with --dry-run would be, else 1.`,
		Example: `  apprfs import --dry-run --move /mnt/disk{1..4} /mnt/pool
  apprfs import --move /mnt/disk{1..4} /mnt/pool
  apprfs import /media/usb/photos /mnt/pool/photos`,
		Args: arguments(2, 0),
	}
	var opts importer.Options
	cmd.Flags().BoolVar(&opts.Move, "move", false, "remove each file from its source once it is safe in the pool")
	cmd.Flags().BoolVar(&opts.DryRun, "dry-run", false, "change nothing; say whether all would fit, at what protection, and what clashes")
	cmd.Flags().StringArrayVar(&opts.Without, "without", nil, "with --dry-run, count the room of this `path` as free; may be repeated")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(opts.Without) > 0 && !opts.DryRun {
			return usageError{errors.New("--without goes with --dry-run; for the import itself, delete those files first")}
		}
		opts.Sources, opts.Dir = args[:len(args)-1], args[len(args)-1]
		ctx, cancel := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
		defer cancel()
		context.AfterFunc(ctx, cancel) // a second signal ends an import that is stuck on a drive
		debug.SetMemoryLimit(importMemory)
		var out importOutput = importText{cmd.OutOrStdout(), opts}
		if *asJSON {
			out = &importJSON{out: cmd.OutOrStdout()}
		}
		return runImport(ctx, opts, out)
	}
	return cmd
}

func runImport(ctx context.Context, opts importer.Options, out importOutput) error {
	opts.Found = out.finding
	im, err := importer.New(ctx, opts)
	if err != nil {
		return err
	}
	defer im.Close()
	stop := showImport(im)
	sum, err := im.Run(ctx)
	stop()
	if err != nil && ctx.Err() != nil {
		err = errors.New("the import was interrupted; run it again to go on")
	}
	switch err = errors.Join(err, out.summary(sum, err)); {
	case err != nil:
		return err
	case sum.Forecast != nil && !sum.Fits:
		return errors.New("the files would not fit")
	case sum.Findings() > 0 && opts.DryRun:
		return fmt.Errorf("%s would not be imported", plural(int(sum.Findings()), "name"))
	case sum.Findings() > 0:
		return fmt.Errorf("the import is done but for %s, listed above", plural(int(sum.Findings()), "name"))
	}
	return nil
}

// showImport shows progress on standard error until stop is called: on a terminal in one line, and in a log now and then.
func showImport(im *importer.Import) (stop func()) {
	every, format := 10*time.Second, "%s\n"
	if onTerminal() {
		// The cursor stays at the start, so that a finding overwrites the line.
		every, format = 250*time.Millisecond, "\x1b[K%s\r"
	}
	ended, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for began := time.Now(); ; {
			select {
			case <-ended:
				return
			case <-time.After(every):
			}
			p := im.Progress()
			if p.Surveying {
				began = time.Now()
			}
			fmt.Fprintf(os.Stderr, format, importLine(p, time.Since(began)))
		}
	}()
	return func() {
		close(ended)
		<-stopped
		clearProgress()
	}
}

func clearProgress() {
	if onTerminal() {
		fmt.Fprint(os.Stderr, "\x1b[K")
	}
}

func importLine(p importer.Progress, took time.Duration) string {
	if p.Surveying {
		return fmt.Sprintf("counting: %s, %s", plural(int(p.TotalFiles), "file"), bytesText(p.TotalBytes))
	}
	share := p.Share()
	line := fmt.Sprintf("%d%%: %d of %d files, %s of %s", int(100*share), p.Files, p.TotalFiles, bytesText(p.Bytes), bytesText(p.TotalBytes))
	if left := took.Seconds() * (1 - share) / share; left < (365 * 24 * time.Hour).Seconds() {
		line += fmt.Sprintf(", about %v left", time.Duration(left+1)*time.Second)
	}
	return line
}

// importOutput prints the results of an import. failure is why it ended early, or nil.
type importOutput interface {
	finding(importer.Finding)
	summary(sum importer.Summary, failure error) error
}

type importText struct {
	out  io.Writer
	opts importer.Options
}

func (t importText) finding(f importer.Finding) {
	clearProgress()
	fmt.Fprintf(t.out, "%-7s  %s  (%s)\n", f.Outcome, printable(f.Path), f.Problem)
}

func (t importText) summary(sum importer.Summary, failure error) error {
	if failure != nil && sum == (importer.Summary{}) {
		return nil
	}
	verb := "Imported"
	if t.opts.DryRun {
		verb = "Would import"
	}
	fmt.Fprintf(t.out, "%s %s, %s, to %s. Already there: %d.", verb, plural(int(sum.Files), "file"), bytesText(sum.Bytes), printable(t.opts.Dir), sum.Present)
	if t.opts.Move && !t.opts.DryRun {
		fmt.Fprintf(t.out, " Removed from the sources: %d.", sum.Removed)
	}
	_, err := fmt.Fprintf(t.out, " Clashes: %d. Changed: %d. Failed: %d.\n", sum.Clashes, sum.Changed, sum.Failed)
	switch f := sum.Forecast; {
	case f == nil:
	case !f.Fits:
		fmt.Fprintf(t.out, "It will not fit: about %s would find no room. Add a disk, delete files, or lower the parity.\n", bytesText(f.ShortBytes))
	case f.ExactThrough < f.Parity:
		fmt.Fprintf(t.out, "It will fit, with every file exact through %s. Through %d, videos will still play, and all other files stay exact.\n",
			plural(f.ExactThrough, "dead disk"), f.Parity)
	default:
		fmt.Fprintf(t.out, "It will fit, with every file exact through %s.\n", plural(f.ExactThrough, "dead disk"))
	}
	return err
}

// importJSON prints one object. Its findings come first and as they are made, since there may be millions.
type importJSON struct {
	out   io.Writer
	begun bool
	err   error
}

func (j *importJSON) finding(f importer.Finding) {
	line, err := text.JSON(f)
	before := ","
	if !j.begun {
		before = `{"findings":[`
	}
	j.begun = true
	j.err = errors.Join(j.err, err)
	fmt.Fprintf(j.out, "%s%s", before, bytes.TrimSpace(line))
}

func (j *importJSON) summary(sum importer.Summary, failure error) error {
	end := struct {
		importer.Summary
		Error string `json:"error,omitempty"`
	}{Summary: sum}
	if failure != nil {
		end.Error = text.Error(failure)
	}
	line, err := text.JSON(end)
	if err != nil {
		return err
	} else if !j.begun {
		fmt.Fprint(j.out, `{"findings":[`)
	}
	_, err = fmt.Fprintf(j.out, "],%s", line[1:])
	return errors.Join(j.err, err)
}
