package main

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/control"
)

// loadConfig reads a file, and gives its values to those of set's flags that have none.
func loadConfig(name string, set *pflag.FlagSet) (*config.File, error) {
	all := blankMountFlags().set
	file, err := config.Read(config.Locate(name), all)
	if err != nil {
		return nil, err
	}
	// A mistake is one even in a key that the command line overrules.
	if err := file.Apply(all); err != nil {
		return nil, err
	}
	return file, file.Apply(set)
}

// blame finds the line behind a usage error, by trying each setting on its own.
func blame(file *config.File, err error) error {
	if !errors.As(err, new(usageError)) {
		return err
	}
	for _, setting := range file.Settings {
		alone := blankMountFlags()
		fault := setting.Apply(alone.set)
		if fault == nil {
			_, fault = alone.daemon(nil, "/")
		}
		var usage usageError
		if errors.As(fault, &usage) {
			return file.Blame(setting.Line, usage.error)
		}
	}
	return err
}

// configAdvice says what to edit if a pool's file no longer names its disks, or else is empty.
func configAdvice(s control.Status) string {
	if s.Config == "" {
		return ""
	}
	file, err := config.Read(s.Config, blankMountFlags().set)
	if errors.Is(err, os.ErrNotExist) {
		return ""
	} else if err != nil {
		return "the next mount will fail: " + err.Error()
	}
	var members []string
	for _, d := range s.Disks {
		if !slices.Contains(members, d.Path) {
			members = append(members, d.Path)
		}
	}
	listed := slices.Clone(file.Disks)
	if !sameSet(listed, members) {
		// Only now are links followed, since that may touch a disk.
		if listed, err = resolveAll(listed); err != nil || !sameSet(listed, members) {
			return fmt.Sprintf("before the next mount, edit %s so that it says: %s", s.Config, config.DisksLine(members))
		}
	}
	return ""
}

func sameSet(a, b []string) bool {
	return slices.Equal(slices.Sorted(slices.Values(a)), slices.Sorted(slices.Values(b)))
}

// withConfigAdvice makes each of a group's commands end with the edit that keeps its change.
func withConfigAdvice(group *cobra.Command) *cobra.Command {
	for _, cmd := range group.Commands() {
		cmd.PostRunE = func(cmd *cobra.Command, args []string) error {
			client, err := control.Connect(args[0])
			if err != nil {
				return err
			}
			status, err := client.Status(cmd.Context())
			if advice := configAdvice(status); advice != "" {
				fmt.Fprintln(cmd.OutOrStdout(), "Note:", printable(advice))
			}
			return err
		}
	}
	return group
}
