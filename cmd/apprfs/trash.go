package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"path"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/admin/undelete"
)

func newTrashCommand() *cobra.Command {
	return group(&cobra.Command{
		Use:   "trash",
		Short: "List, bring back or free deleted files",
		Long: `A file that is deleted, or replaced by a rename, is kept for the time that --trash gives, while there is room.
Only root and the user who mounted the pool can reach it.`,
		Example: "  apprfs trash list /mnt/pool\n  apprfs trash restore /mnt/pool/films",
	}, newTrashListCommand(), newTrashRestoreCommand(), newTrashEmptyCommand())
}

// deletedFile is a line of `trash list --json`.
type deletedFile struct {
	Path      string    `json:"path"`
	PathBytes []byte    `json:"path_bytes,omitempty"`
	Deleted   time.Time `json:"deleted"`
	Size      int64     `json:"size"`
}

func newTrashListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list MOUNTPOINT",
		Short:   "List the deleted files that can be brought back, oldest first",
		Example: "  apprfs trash list /mnt/pool\n  apprfs trash list -0 /mnt/pool | grep -z '[.]mkv$' | xargs -0 apprfs trash restore",
		Args:    arguments(1, 1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line")
	null := cmd.Flags().BoolP("null", "0", false, "print only the paths, each ended by a NUL byte")
	return daemonCommand(cmd, func(client *control.Client, _ []string) error {
		if *asJSON && *null {
			return usageError{errors.New("choose one of --json and -0")}
		}
		out := bufio.NewWriter(cmd.OutOrStdout())
		for item, err := range client.Trash(cmd.Context()) {
			if err != nil {
				return errors.Join(err, out.Flush())
			}
			name, outside := filepath.Rel(client.Mount.Root, path.Join("/", item.Path))
			if item.IsDir || outside != nil || !filepath.IsLocal(name) {
				continue // a bind mount shows only a part of the pool
			}
			name = filepath.Join(client.Mount.Dir, name)
			switch {
			case *null:
				fmt.Fprintf(out, "%s\x00", name)
			case *asJSON:
				if err := printJSON(out, deletedFile{name, text.Exact(name), item.Deleted.Time(), item.Size}); err != nil {
					return err
				}
			default:
				fmt.Fprintf(out, "%s  %9s  %s\n", item.Deleted.Time().Format(time.DateTime), bytesText(item.Size), printable(name))
			}
		}
		return out.Flush()
	})
}

// restoreNote is an undelete.Note in JSON.
type restoreNote struct {
	Path      string `json:"path"`
	PathBytes []byte `json:"path_bytes,omitempty"`
	Restored  bool   `json:"restored"`
	Problem   string `json:"problem"`
}

func newTrashRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore PATH...",
		Short: "Bring back the newest deleted file, or tree, that had each path",
		Long: `Bring back the newest deleted file that had each PATH, with its owner and attributes. For a directory, deleted or
not, bring back all that was deleted from it. Nothing is overwritten: a file whose name is taken stays in the trash.

Exit status: 0 if everything came back, else 1.`,
		Example: "  apprfs trash restore /mnt/pool/films/Metropolis.mkv\n  apprfs trash restore --within 10m /mnt/pool/photos",
		Args:    arguments(1, 0),
	}
	within := cmd.Flags().Duration("within", 0, "leave out what was deleted longer ago than this `time`")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		report := struct {
			undelete.Summary
			Notes []restoreNote `json:"notes"`
		}{Notes: []restoreNote{}}
		opts := undelete.Options{Paths: args, Noted: func(n undelete.Note) {
			if *asJSON {
				report.Notes = append(report.Notes, restoreNote{n.Path, text.Exact(n.Path), n.Restored, n.Problem})
			} else {
				fmt.Fprintf(cmd.ErrOrStderr(), "apprfs: %s: %s\n", printable(n.Path), text.Line(n.Problem))
			}
		}}
		if cmd.Flags().Changed("within") {
			if *within <= 0 {
				return usageError{errors.New("--within takes a time above 0, such as 10m")}
			}
			opts.Since = time.Now().Add(-*within)
		}
		var err error
		if report.Summary, err = undelete.Run(cmd.Context(), opts); err != nil {
			return err
		} else if *asJSON {
			err = printJSON(cmd.OutOrStdout(), report)
		} else {
			printRestored(cmd.OutOrStdout(), report.Summary)
		}
		if err == nil && report.Failed > 0 {
			return exitStatus(exitFailed)
		}
		return err
	}
	return cmd
}

func printRestored(w io.Writer, sum undelete.Summary) {
	if sum.Files+sum.Directories > 0 || sum.Failed == 0 {
		fmt.Fprintf(w, "Restored %s, %s.\n", plural(int(sum.Files), "file"), bytesText(sum.Bytes))
	}
	if sum.Older > 0 {
		fmt.Fprintf(w, "The trash still has %s of the same paths.\n", plural(int(sum.Older), "earlier file"))
	}
}

func newTrashEmptyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "empty MOUNTPOINT",
		Short:   "Free all deleted files now, for good",
		Example: "  apprfs trash empty /mnt/pool",
		Args:    arguments(1, 1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	erase := cmd.Flags().Bool("erase", false, "also rewrite every stripe in which deleted data lies beside live data")
	return daemonCommand(cmd, func(client *control.Client, _ []string) error {
		if client.Mount.Root != "/" {
			return fmt.Errorf("%s shows only a part of the pool, and the trash is emptied as a whole; give the pool's own mount point", client.Mount.Dir)
		}
		freed, err := client.EmptyTrash(cmd.Context(), *erase)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(cmd.OutOrStdout(), freed)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Freed %s, %s.\n", plural(int(freed.Files), "file"), bytesText(freed.Bytes))
		return err
	})
}
