// Command apprfs mounts and manages a pool of disks.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/apprfs/apprfs/internal/admin/text"
)

// version is set by the Makefile.
var version string

// The exit statuses.
const (
	exitFailed   = 1
	exitUsage    = 2
	exitDegraded = 3
	exitDamaged  = 4
)

// usageError is a mistake in the command line.
type usageError struct{ error }

// exitStatus ends the program with nothing more to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

func main() {
	root := newRootCommand()
	switch filepath.Base(os.Args[0]) {
	case helperName:
		root = newHelperCommand()
	case umountHelperName:
		root = newUmountHelperCommand()
	case generatorName:
		root = newGeneratorCommand()
	}
	cmd, err := root.ExecuteC()
	var status exitStatus
	switch {
	case err == nil:
	case errors.As(err, &status):
	case errors.As(err, new(usageError)):
		fmt.Fprintf(os.Stderr, "apprfs: %v\nSee: %s --help\n", text.Error(err), cmd.CommandPath())
		status = exitUsage
	default:
		fmt.Fprintf(os.Stderr, "apprfs: %v\n", text.Error(err))
		status = exitFailed
	}
	os.Exit(int(status))
}

func newRootCommand() *cobra.Command {
	root := group(&cobra.Command{
		Use:   "apprfs",
		Short: "A filesystem that pools disks and protects each byte by what it is worth",
		Long: `apprfs pools disk directories into one filesystem. A video's key frames, sound and tables get
full parity and its other frames less; every other file gets full parity.

Exit status: 0 done, 1 failed, 2 wrong usage; from status and scrub also 3 degraded, 4 damaged.`,
		Example: `  apprfs mount -d /srv/disk{1..6} /mnt/pool
  apprfs status /mnt/pool`,
		Version: versionText(), SilenceErrors: true, SilenceUsage: true,
	},
		newMountCommand(), newInitCommand(), newUmountCommand(), newStatusCommand(), newInfoCommand(), newDamagedCommand(),
		newSettleCommand(), newScrubCommand(), withConfigAdvice(newDiskCommand()), newPlanCommand(), newAlertCommand(), newManualCommand(),
		newImportCommand(), newTrashCommand(), newExtractCommand(), newRestoreCommand(), newPolicyCommand(), newUpgradeCommand(),
	)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	addBuiltins(root)
	return root
}

// addBuiltins adds cobra's own commands early, to give them examples.
func addBuiltins(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  apprfs help disk replace"
		case "completion":
			cmd.Example = "  source <(apprfs completion bash)"
			for _, shell := range cmd.Commands() {
				shell.Example = fmt.Sprintf("  apprfs completion %[1]s > apprfs.%[1]s", shell.Name())
			}
		}
	}
}

func versionText() string {
	if info, ok := debug.ReadBuildInfo(); version == "" && ok && info.Main.Version != "(devel)" {
		return info.Main.Version
	} else if version == "" {
		return "development"
	}
	return version
}

// group makes cmd a parent that does nothing by itself.
func group(cmd *cobra.Command, children ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(children...)
	cmd.Args, cmd.SuggestionsMinimumDistance = cobra.ArbitraryArgs, 2
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return usageError{errors.New("a command is needed")}
		} else if like := cmd.SuggestionsFor(args[0]); len(like) > 0 {
			return usageError{fmt.Errorf("there is no command %q; did you mean %s?", args[0], like[0])}
		}
		return usageError{fmt.Errorf("there is no command %q", args[0])}
	}
	return cmd
}

// arguments wants from least to most arguments, none of them empty; most 0 is no limit.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		for _, arg := range args {
			if arg == "" {
				return usageError{errors.New("an argument is empty")}
			}
		}
		if len(args) < least || most > 0 && len(args) > most {
			return usageError{fmt.Errorf("usage: %s", cmd.UseLine())}
		}
		return nil
	}
}
