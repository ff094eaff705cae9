// Command bench holds every benchmark of apprfs, one to a subcommand. Each prints Markdown, and needs an otherwise
// idle machine.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/hack/bench/internal/codes"
	"github.com/apprfs/apprfs/hack/bench/internal/costs"
	"github.com/apprfs/apprfs/hack/bench/internal/heal"
	"github.com/apprfs/apprfs/hack/bench/internal/heat"
	"github.com/apprfs/apprfs/hack/bench/internal/quality"
	"github.com/apprfs/apprfs/hack/bench/internal/spindle"
)

func main() {
	root := &cobra.Command{Use: "bench", Short: "Measure apprfs", SilenceUsage: true}
	root.CompletionOptions.DisableDefaultCmd = true
	addGroup(root, "Of a built program, on real mounts:",
		peersCommand(), disksCommand(), homesCommand(), scaleCommand(), importCommand(), trashCommand(), statusCommand(), s3Command())
	addGroup(root, "Of this checkout's packages:", codes.Command(), quality.Command(), heal.Command(), heat.Command(), costs.Command())
	root.AddCommand(spindle.Command(), manifestCommand())
	if root.Execute() != nil {
		os.Exit(1)
	}
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, c := range commands {
		c.GroupID = title
		root.AddCommand(c)
	}
}
