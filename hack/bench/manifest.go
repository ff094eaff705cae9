package main

import (
	"encoding/json"
	"os"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/testkit/formatreader"
	"github.com/apprfs/apprfs/internal/testkit/manifest"
)

func manifestCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "manifest MOUNTPOINT DISK...",
		Short: "Print all that a mounted pool holds, for the stored samples that hack/sample.sh makes",
		Args:  cobra.MinimumNArgs(2),
		RunE:  func(_ *cobra.Command, args []string) error { return printManifest(args[0], args[1:]) },
	}
}

func printManifest(mountPoint string, disks []string) error {
	m, err := manifest.Of(mountPoint)
	if err != nil {
		return err
	}
	p, err := formatreader.Open(disks...)
	if err != nil {
		return err
	}
	stored, err := manifest.OfDisks(p)
	if err != nil {
		return err
	}
	for name, e := range m {
		e.Stripes = stored[name].Stripes
		m[name] = e
	}
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "\t")
	return out.Encode(m)
}
