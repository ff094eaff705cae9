package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sirupsen/logrus"
	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/disks"
	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/logs"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/members"
)

// poolFlags are those that both mount and init take.
type poolFlags struct {
	set                           *pflag.FlagSet
	stateDir, code, layout        string
	spareParity, placement, trash string
	parity, deltaParity, groups   int
	force                         bool
	domains                       []string
}

func (f *poolFlags) register(set *pflag.FlagSet) {
	f.set = set
	set.StringVar(&f.stateDir, "state-dir", "", "`directory` for the index and caches (default /var/lib/apprfs for root, else ~/.local/state/apprfs)")
	set.IntVar(&f.parity, "parity", 0, "lost disks that all but non-key video frames survive (default 3 from six disks, 2 from four, 1 from two)")
	set.IntVar(&f.deltaParity, "delta-parity", 0, "lost disks that non-key video frames survive at the least (default 1)")
	set.StringVar(&f.spareParity, "spare-parity", "auto", "`auto|on|off`: spend free room on more delta parity; auto decides once, for a new pool")
	set.StringVar(&f.placement, "video-placement", "auto", "`auto|home|striped`: keep each video on one disk, or across all; auto decides once, for a new pool")
	set.StringVar(&f.trash, "trash", "auto", "`time` for which deleted files are kept while there is room, such as 7d, or 0; auto decides once, for a new pool")
	set.StringVar(&f.code, "code", "", "erasure `code`: rs, lrc, star or tip (default rs)")
	set.StringVar(&f.layout, "layout", "", "`layout`: spread, even or uneven (default spread)")
	set.IntVar(&f.groups, "groups", 0, "number of groups in an even or uneven layout")
	set.BoolVar(&f.force, "force", false, "write without a majority of the disks, or make a pool on former mount points")
	set.StringArrayVar(&f.domains, "domain", nil, "put a disk in a failure domain, as `NAME=DISK`; may be repeated (default: its device or endpoint)")
	markPaths(set, "state-dir")
}

// markPaths marks flags that name files.
func markPaths(set *pflag.FlagSet, names ...string) {
	for _, name := range names {
		set.Lookup(name).Annotations = map[string][]string{config.PathAnnotation: {"true"}}
	}
}

func (f *poolFlags) options(paths []string, log logrus.FieldLogger) (opts pool.Options, err error) {
	opts = pool.Options{Force: f.force, Log: log}
	for name, wish := range map[string]**int{"parity": &opts.Wish.Parity, "delta-parity": &opts.Wish.DeltaParity, "groups": &opts.Wish.Groups} {
		if n, _ := f.set.GetInt(name); n < 0 {
			return opts, usageError{fmt.Errorf("--%s cannot be negative", name)}
		} else if f.set.Changed(name) {
			*wish = &n
		}
	}
	if f.set.Changed("code") {
		opts.Wish.Code = new(coder.Kind)
		err = opts.Wish.Code.UnmarshalText([]byte(f.code))
	}
	if f.set.Changed("layout") {
		opts.Wish.Layout = new(coder.Layout)
		err = errors.Join(err, opts.Wish.Layout.UnmarshalText([]byte(f.layout)))
	}
	if err := errors.Join(err, opts.ParseSpareParity(f.spareParity), opts.ParsePlacement(f.placement), opts.ParseTrash(f.trash)); err != nil {
		return opts, usageError{err}
	}
	if opts.Paths, err = resolveAll(paths); err != nil {
		return opts, err
	} else if opts.Domains, err = parseDomains(f.domains, opts.Paths); err != nil {
		return opts, usageError{err}
	}
	usual := defaultStateRoot()
	if f.stateDir == "" && usual == "" {
		return opts, errors.New("there is no home directory for the index; give --state-dir")
	} else if f.stateDir == "" {
		opts.StateRoot, err = disks.Resolve(usual)
	} else {
		opts.StateRoot, err = disks.Resolve(f.stateDir)
		opts.OtherRoots = []string{usual}
	}
	return opts, err
}

// parseDomains checks that each names one of the paths, if there are any.
func parseDomains(texts, paths []string) (domains []members.Domain, err error) {
	for _, text := range texts {
		name, path, _ := strings.Cut(text, "=")
		if err := members.CheckDomain(name); err != nil || path == "" {
			return nil, errors.Join(errors.New("--domain takes NAME=DISK"), err)
		} else if path, err = disks.ResolveDisk(path); err != nil {
			return nil, err
		} else if paths != nil && !slices.ContainsFunc(paths, func(p string) bool { return disks.Same(p, path) }) {
			return nil, fmt.Errorf("--domain names %s, which is not among the disks", path)
		}
		domains = append(domains, members.Domain{Name: name, Path: path})
	}
	return domains, nil
}

// resolveAll resolves disks.
func resolveAll(paths []string) (resolved []string, err error) {
	for _, path := range paths {
		if path, err = disks.ResolveDisk(path); err != nil {
			return nil, err
		}
		resolved = append(resolved, path)
	}
	return resolved, nil
}

func defaultStateRoot() string {
	if os.Geteuid() == 0 {
		return "/var/lib/apprfs"
	} else if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "apprfs")
	} else if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "apprfs")
	}
	return ""
}

func newLog() *logrus.Logger {
	log := logrus.New()
	log.SetFormatter(logs.Text())
	return log
}

// announce says what a new pool will survive.
func announce(w io.Writer, p *pool.Pool) {
	s := p.Scheme()
	fmt.Fprintf(w, "Created a pool of %s with %s free.\n", plural(len(p.Members.Active()), "disk"), bytesText(p.Ledger.Space().Free))
	switch {
	case s.Parity == 0 && !slices.ContainsFunc(p.Members.Active(), func(m members.Status) bool { return !m.Disk.Remote() }):
		fmt.Fprintln(w, "It has no parity of its own, so its data is as safe as the store keeps it.")
	case s.Parity == 0:
		p.Log.Warn("this pool has no parity: it will not survive the loss of a disk")
	case s.DeltaParity == s.Parity:
		fmt.Fprintf(w, "It will survive the loss of %s with every file exact.\n", plural(s.Parity, "disk"))
	case p.Rules.HasSpareParity():
		fmt.Fprintf(w, "While it has room, it will survive the loss of %s with every file exact. Nearly full, it will survive\n"+
			"the loss of %s with every file exact; with up to %d lost, videos still play, and all other files are exact.\n",
			plural(s.Parity, "disk"), plural(s.DeltaParity, "disk"), s.Parity)
	default:
		fmt.Fprintf(w, "It will survive the loss of %s with every file exact. With up to %d lost, videos still play,\n"+
			"with exact sound and key frames, and all other files are exact.\n", plural(s.DeltaParity, "disk"), s.Parity)
	}
}

func warnAboutDisks(p *pool.Pool) {
	for _, warning := range p.Members.Warnings() {
		p.Log.Warn(warning)
	}
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
