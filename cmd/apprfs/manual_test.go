package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/internal/admin/config"
)

func fileText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEveryCommandHasAnExampleAndItsSectionInTheManual(t *testing.T) {
	sections := strings.Split(fileText(t, "../../docs/commands.md"), "\n## ")
	eachCommand(newRootCommand(), func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, "apprfs ") {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		words := strings.Fields(cmd.CommandPath())
		if len(words) == 1 {
			return
		}
		section := ""
		for _, text := range sections {
			if heading, _, _ := strings.Cut(text, "\n"); slices.Contains(strings.Split(heading, ", "), words[1]) {
				section = text
			}
		}
		if !strings.Contains(section, cmd.Name()) {
			t.Errorf("docs/commands.md lacks %s", cmd.CommandPath())
		}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if !regexp.MustCompile("--"+flag.Name+"[ `]").MatchString(section) && !flag.Hidden {
				t.Errorf("docs/commands.md lacks --%s of %s", flag.Name, cmd.CommandPath())
			}
		})
	})
}

func TestExampleConfigurationHasEveryFlag(t *testing.T) {
	path := filepath.Join(t.TempDir(), "all.toml")
	all := regexp.MustCompile(`(?m)^#(\S+ = )`).ReplaceAllString(fileText(t, "../../hack/package/example.toml"), "$1")
	if err := os.WriteFile(path, []byte(all), 0o600); err != nil {
		t.Fatal(err)
	}
	f := blankMountFlags()
	if _, err := loadConfig(path, f.set); err != nil {
		t.Fatal(err)
	}
	f.set.VisitAll(func(flag *pflag.Flag) {
		if config.IsKey(flag) && !flag.Changed && !flag.Hidden {
			t.Errorf("hack/package/example.toml lacks %s", flag.Name)
		}
	})
	// The files that these name are the owner's to make.
	f.reports.command, f.reports.tokenFile = "", ""
	if _, err := f.daemon(nil, "/"); err != nil {
		t.Error(err)
	}
}
