package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/text"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
)

func newInfoCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "info FILE...",
		Short:   "Show how files are stored, and which parts of a video are approximate",
		Example: "  apprfs info /mnt/pool/film.mp4\n  apprfs info --json /mnt/pool/videos/*",
		Args:    arguments(1, 0),
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object a line")
	cmd.RunE = func(cmd *cobra.Command, args []string) (failed error) {
		for _, path := range args {
			info, err := readInfo(path)
			if err != nil {
				fmt.Fprintf(cmd.ErrOrStderr(), "apprfs: %s: %v\n", printable(path), text.Error(err))
				failed = exitStatus(exitFailed)
			} else if !*asJSON {
				printInfo(cmd.OutOrStdout(), info)
			} else if err := printInfoJSON(cmd.OutOrStdout(), info); err != nil {
				return err
			}
		}
		return failed
	}
	return cmd
}

// readInfo asks through an attribute and not the socket, so the kernel decides who may know.
func readInfo(path string) (info fileinfo.Info, err error) {
	if stat, err := os.Stat(path); err != nil {
		return info, errors.Unwrap(err)
	} else if !stat.Mode().IsRegular() {
		return info, errors.New("not a regular file")
	}
	buf := make([]byte, pool.MaxXattr)
	n, err := unix.Getxattr(path, pool.InfoXattr, buf)
	if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP) {
		return info, errors.New("not in a mounted apprfs pool")
	} else if err != nil {
		return info, err
	}
	err = json.Unmarshal(buf[:n], &info)
	info.Path, info.Home = path, text.Restore(info.Home, info.HomeBytes)
	return info, err
}

func printInfoJSON(w io.Writer, info fileinfo.Info) error {
	return printJSON(w, struct {
		fileinfo.Info
		PathBytes []byte `json:"path_bytes,omitempty"`
	}{info, text.Exact(info.Path)})
}

func printInfo(w io.Writer, info fileinfo.Info) {
	fmt.Fprintf(w, "%s: %s, %s; %s stored as %s\n", printable(info.Path), info.Class, info.State, bytesText(info.Size), bytesText(info.StoredBytes))
	for _, t := range info.Tiers {
		fmt.Fprintf(w, "  %-5s  %9s  parity %d\n", t.Name, bytesText(t.Bytes), t.Parity)
	}
	if info.Reason != "" {
		fmt.Fprintf(w, "  not split: %s\n", printable(info.Reason))
	}
	if info.Home != "" {
		fmt.Fprintf(w, "  home: %s\n", printable(info.Home))
	} else if info.StripedReason != "" {
		fmt.Fprintf(w, "  striped: %s\n", info.StripedReason)
	}
	printVideoInfo(w, info.VideoInfo)
	printHeatInfo(w, info.HeatInfo)
	if info.Pending {
		fmt.Fprintln(w, "  its last changes have yet to settle into their tiers")
	}
	if info.ExactShare != nil {
		fmt.Fprintf(w, "  %s\n", damageText(info))
	}
}

func damageText(info fileinfo.Info) string {
	clock := func(seconds float64) time.Duration {
		return time.Duration(seconds * float64(time.Second)).Round(10 * time.Millisecond)
	}
	// Rounded down, so that a damaged video never shows as 100%.
	line := fmt.Sprintf("%.1f%% of the frames are exact; approximate:", float64(int(*info.ExactShare*1000))/10)
	for _, r := range info.Approximate {
		line += fmt.Sprintf(" %v-%v", clock(r.From), clock(r.To))
	}
	return line
}
