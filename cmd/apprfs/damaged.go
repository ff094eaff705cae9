package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
)

func newDamagedCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "damaged MOUNTPOINT",
		Short: "List the files that are approximate or lost",
		Example: `  apprfs damaged /mnt/pool
  apprfs damaged -0 /mnt/pool | xargs -0 ls -l
  apprfs damaged -0 --relative /mnt/pool | rsync -aI --from0 --files-from=- backup:/pool/ /mnt/pool/`,
		Args: arguments(1, 1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line, as info does")
	null := cmd.Flags().BoolP("null", "0", false, "print only the paths, each ended by a NUL byte")
	relative := cmd.Flags().Bool("relative", false, "give paths from the mount point, not from /")
	return daemonCommand(cmd, func(client *control.Client, _ []string) error {
		if *asJSON && *null {
			return usageError{errors.New("choose one of --json and -0")}
		}
		files, err := client.Damaged(cmd.Context())
		slices.SortFunc(files, func(a, b control.DamagedFile) int { return bytes.Compare(a.Path, b.Path) })
		out := bufio.NewWriter(cmd.OutOrStdout())
		for _, file := range files {
			name, outside := filepath.Rel(client.Mount.Root, path.Join("/", string(file.Path)))
			if outside != nil || !filepath.IsLocal(name) {
				continue // a bind mount shows only a part of the pool
			}
			full := filepath.Join(client.Mount.Dir, name)
			if !*relative {
				name = full
			}
			if *null {
				fmt.Fprintf(out, "%s\x00", name)
				continue
			}
			info, unknown := readInfo(full)
			if unknown != nil {
				info = fileinfo.Info{State: file.State}
			}
			info.Path = name
			if *asJSON {
				err = errors.Join(err, printInfoJSON(out, info))
			} else {
				fmt.Fprintf(out, "%-11s  %s%s\n", info.State, printable(name), damageNote(info))
			}
		}
		return errors.Join(err, out.Flush())
	})
}

// damageNote says how much of a video is approximate, and which disk would make it exact.
func damageNote(info fileinfo.Info) string {
	var notes []string
	if info.ExactShare != nil {
		notes = append(notes, damageText(info))
	}
	if info.Home != "" {
		notes = append(notes, "needs its home, "+printable(info.Home))
	}
	if len(notes) == 0 {
		return ""
	}
	return "  (" + strings.Join(notes, "; ") + ")"
}
