package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/control"
)

// helperName is the link through which mount(8) runs this program for the type apprfs.
const helperName = "mount.apprfs"

var (
	// restrictions are the generic options that change the mount.
	restrictions = map[string]uint64{"nosuid": unix.MOUNT_ATTR_NOSUID, "nodev": unix.MOUNT_ATTR_NODEV, "noexec": unix.MOUNT_ATTR_NOEXEC}
	// forOthers are options that are meant for mount(8) or systemd, or that ask for what holds anyway.
	forOthers = []string{
		"", "rw", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "nouser", "users", "owner", "group", "comment",
		"suid", "dev", "exec", "async", "noatime", "nodiratime", "relatime", "lazytime", "default_permissions",
	}
)

func newHelperCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   helperName + " SOURCE MOUNTPOINT [-o OPTIONS]",
		Short: "Mount an existing pool for mount(8) and /etc/fstab",
		Long: `SOURCE is a configuration, by its name or its path, or the disks with colons between them (write \: for a
colon in a path). The options are the flags of apprfs mount, without their dashes. No pool is ever created.`,
		Example: `  mount -t apprfs media /mnt/media
  mount -t apprfs -o ro,memory=512M /srv/disk1:/srv/disk2:/srv/disk3 /mnt/pool`,
		Args: arguments(2, 2), SilenceErrors: true, SilenceUsage: true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	set := cmd.Flags()
	options := set.StringArrayP("options", "o", nil, "`options`, with commas between them")
	fake := set.BoolP("fake", "f", false, "check the options, and mount nothing")
	sloppy := set.BoolP("sloppy", "s", false, "ignore unknown options")
	set.BoolP("no-mtab", "n", false, "ignored")
	set.BoolP("verbose", "v", false, "ignored")
	set.StringP("types", "t", "", "ignored")
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		f := blankMountFlags()
		restrict, err := applyOptions(f.set, strings.Join(*options, ","), *sloppy)
		if err != nil {
			return usageError{err}
		}
		d, err := f.fromSource(args[0], args[1])
		if err != nil || *fake || alreadyMounted(cmd.Context(), d) {
			return err
		}
		d.restrictions, f.background = restrict, true
		return f.launch(d, true, io.Discard)
	}
	return cmd
}

func (f *mountFlags) fromSource(source, mountPoint string) (*daemon, error) {
	if f.config == "" && (strings.HasSuffix(source, ".toml") || !strings.ContainsAny(source, "/:")) {
		f.config = source
	}
	if f.config != "" {
		return f.configured(mountPoint)
	}
	if strings.Contains(source, "s3://") {
		return nil, usageError{errors.New("name s3:// disks in a configuration, and give that as the source")}
	}
	paths := splitDisks(source)
	if slices.Contains(paths, "") {
		return nil, usageError{fmt.Errorf("%q has an empty disk path", source)}
	}
	return f.daemon(paths, mountPoint)
}

// splitDisks splits at each colon that follows no backslash.
func splitDisks(source string) (paths []string) {
	// An argument cannot hold a NUL.
	for path := range strings.SplitSeq(strings.ReplaceAll(source, `\:`, "\x00"), ":") {
		paths = append(paths, strings.ReplaceAll(path, "\x00", ":"))
	}
	return paths
}

// splitOptions splits at each comma outside double quotes, as mount(8) does, and drops the quotes.
func splitOptions(text string) (options []string, err error) {
	var option []byte
	quoted := false
	for _, c := range []byte(text) {
		switch {
		case c == '"':
			quoted = !quoted
		case c == ',' && !quoted:
			options = append(options, string(option))
			option = nil
		default:
			option = append(option, c)
		}
	}
	if quoted {
		return nil, errors.New("a quote in the options is not closed")
	}
	return append(options, string(option)), nil
}

func applyOptions(set *pflag.FlagSet, text string, sloppy bool) (restrict uint64, err error) {
	options, err := splitOptions(text)
	if err != nil {
		return 0, err
	}
	for _, option := range options {
		name, value, hasValue := strings.Cut(option, "=")
		if name == "ro" {
			name = "read-only"
		}
		switch flag := set.Lookup(config.Spelling(name)); {
		case slices.Contains(forOthers, name) || strings.HasPrefix(config.Spelling(name), "x-"):
		case restrictions[name] != 0:
			restrict |= restrictions[name]
		case name == "remount":
			return 0, errors.New("a pool cannot be remounted; unmount it and mount it again")
		case flag == nil && sloppy:
		case flag == nil:
			return 0, config.UnknownKey(name, set)
		case !hasValue && flag.NoOptDefVal == "":
			return 0, fmt.Errorf("the option %[1]s needs a value, as in %[1]s=VALUE", name)
		default:
			if !hasValue {
				value = flag.NoOptDefVal
			}
			if err := (config.Setting{Flag: flag.Name, Values: []string{value}}).Apply(set); err != nil {
				return 0, err
			}
		}
	}
	return restrict, nil
}

// alreadyMounted lets `mount -a` be repeated. mount(8) cannot tell, as the table shows another source than fstab.
func alreadyMounted(ctx context.Context, d *daemon) bool {
	client, err := control.Connect(d.mountPoint)
	if err != nil || inBackground() {
		return false
	}
	status, err := client.Status(ctx)
	return err == nil && (status.ReadOnly != "" || !d.poolOpts.ReadOnly) &&
		slices.ContainsFunc(status.Disks, func(disk control.Disk) bool { return slices.Contains(d.poolOpts.Paths, disk.Path) })
}
