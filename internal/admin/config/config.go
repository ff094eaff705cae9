// Package config reads a pool's TOML file. Its keys are the flags of a command, so the two cannot drift apart.
// It reads that file and nothing else.
package config

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/disks"
)

const (
	// Dir holds NAME.toml for each pool.
	Dir = "/etc/apprfs"
	// MaxSize bounds a file.
	MaxSize = 256 << 10
	// PathAnnotation marks a flag that names a file. In a configuration it must be absolute, since a service
	// has no working directory to speak of.
	PathAnnotation = "apprfs_path"

	disksKey      = "disks"
	mountPointKey = "mountpoint"
)

// File is a configuration that has been read.
type File struct {
	Path       string
	Disks      []string
	MountPoint string
	Settings   []Setting
}

// Setting gives a flag its value, or its values if it can be repeated.
type Setting struct {
	Flag   string
	Values []string
	Line   int
}

// Locate turns a pool's name into its file's path, and leaves a path alone.
func Locate(name string) string {
	if strings.Contains(name, "/") || strings.HasSuffix(name, ".toml") {
		return name
	}
	return filepath.Join(Dir, name+".toml")
}

// Read parses the file at path, whose keys may be those of flags. It sets none.
func Read(path string, flags *pflag.FlagSet) (*File, error) {
	in, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reading the configuration: %w", err)
	}
	defer in.Close() //nolint:errcheck // it is only read
	raw, err := io.ReadAll(io.LimitReader(in, MaxSize+1))
	if err != nil {
		return nil, fmt.Errorf("reading the configuration: %w", err)
	}
	return parse(path, raw, flags)
}

// Blame ties an error to a line of the file.
func (f *File) Blame(line int, err error) error {
	return fmt.Errorf("%s, line %d: %w", f.Path, line, err)
}

// Apply sets the flags that are not set yet, so that the command line wins.
func (f *File) Apply(flags *pflag.FlagSet) error {
	for _, s := range f.Settings {
		if flags.Lookup(s.Flag) == nil || flags.Changed(s.Flag) {
			continue
		} else if err := s.Apply(flags); err != nil {
			return f.Blame(s.Line, err)
		}
	}
	return nil
}

func parse(path string, raw []byte, flags *pflag.FlagSet) (*File, error) {
	f := &File{Path: path}
	if len(raw) > MaxSize {
		return nil, fmt.Errorf("%s is larger than %d KiB, so it is no configuration", path, MaxSize>>10)
	}
	text, badLine := decode(raw)
	if badLine > 0 {
		return nil, f.Blame(badLine, errors.New("this is not UTF-8 or UTF-16 text; save the file as UTF-8"))
	}
	lines, err := f.keyLines(text)
	if err != nil {
		return nil, err
	}
	var values map[string]any
	if err := toml.Unmarshal(text, &values); err != nil {
		return nil, f.syntaxError(text, err)
	}
	for _, key := range slices.SortedFunc(maps.Keys(values), func(a, b string) int { return lines[a] - lines[b] }) {
		if err := f.take(key, values[key], lines[key], flags); err != nil {
			return nil, f.Blame(lines[key], err)
		}
	}
	if len(f.Disks) == 0 {
		return nil, fmt.Errorf("%s names no disks; add a line such as: %s", path, DisksLine([]string{"/srv/disk1", "/srv/disk2"}))
	}
	return f, nil
}

// keyLines finds each key's line, which the decoder does not keep. It leaves bad syntax to the decoder.
func (f *File) keyLines(text []byte) (map[string]int, error) {
	lines, seen := map[string]int{}, map[string]int{}
	var p unstable.Parser
	for p.Reset(text); p.NextExpression(); {
		entry := p.Expression()
		parts := entry.Key()
		parts.Next()
		key, line := string(parts.Node().Data), p.Shape(parts.Node().Raw).Start.Line
		if entry.Kind != unstable.KeyValue || parts.Next() {
			return nil, f.Blame(line, fmt.Errorf("there are no sections such as %q; write every key at the top level", key))
		} else if first := seen[Spelling(key)]; first > 0 {
			return nil, f.Blame(line, fmt.Errorf("%q is already set on line %d", key, first))
		} else if len(seen) > 500 {
			return nil, f.Blame(line, errors.New("there are more keys than apprfs has"))
		}
		lines[key], seen[Spelling(key)] = line, line
	}
	return lines, nil
}

func (f *File) syntaxError(text []byte, err error) error {
	var at *toml.DecodeError
	if !errors.As(err, &at) {
		return fmt.Errorf("%s: %w", f.Path, err)
	}
	line, _ := at.Position()
	advice := `write key = value, with text, sizes and durations in straight quotes, as in memory = "512M"`
	all := strings.Split(string(text), "\n")
	if written := all[min(max(line, 1), len(all))-1]; strings.Contains(written, "\u00a0") {
		advice = "the line has a no-break space, perhaps from a web page; type it again"
	} else if strings.Contains(written, `\`) {
		advice = "put text with a backslash in 'single quotes'"
	}
	return f.Blame(line, fmt.Errorf("%s; %s", strings.TrimPrefix(at.Error(), "toml: "), advice))
}

// Spelling returns the flag's name for a key that is written with underscores or capitals.
func Spelling(key string) string { return strings.ToLower(strings.ReplaceAll(key, "_", "-")) }

func (f *File) take(written string, value any, line int, flags *pflag.FlagSet) error {
	key := Spelling(written)
	flag := flags.Lookup(key)
	if key != disksKey && key != mountPointKey && (flag == nil || !IsKey(flag)) {
		return UnknownKey(written, flags, disksKey, mountPointKey)
	}
	texts, isList, err := textsOf(value)
	if err != nil {
		return fmt.Errorf("%s %w", key, err)
	} else if key == disksKey && !isList {
		return fmt.Errorf("disks must be a list, such as: %s", DisksLine([]string{"/srv/disk1", "/srv/disk2"}))
	} else if isList && key != disksKey && !repeatable(flag) {
		return fmt.Errorf("%s takes one value, not a list", key)
	}
	if flag == nil || flag.Annotations[PathAnnotation] != nil {
		for _, path := range texts {
			if key == disksKey && strings.Contains(path, "://") && !filepath.IsAbs(path) {
				if _, err := disks.ResolveDisk(path); err != nil {
					return err
				}
			} else if !filepath.IsAbs(path) && (path != "" || flag == nil) {
				return fmt.Errorf("%s cannot be %q; give a full path, starting with /", key, path)
			}
		}
	}
	switch key {
	case disksKey:
		f.Disks = texts
	case mountPointKey:
		f.MountPoint = texts[0]
	default:
		f.Settings = append(f.Settings, Setting{key, texts, line})
	}
	return nil
}

// IsKey reports whether a flag may stand in a file.
func IsKey(flag *pflag.Flag) bool { return flag.Name != "config" && flag.Name != "help" }

func repeatable(flag *pflag.Flag) (ok bool) {
	if flag != nil {
		_, ok = flag.Value.(pflag.SliceValue)
	}
	return ok
}

// textsOf spells a TOML value as it would be on the command line.
func textsOf(value any) (texts []string, isList bool, err error) {
	items, isList := value.([]any)
	if !isList {
		items = []any{value}
	}
	for _, item := range items {
		switch item.(type) {
		case string, bool, int64, float64:
			text := fmt.Sprint(item)
			if strings.Contains(text, "\x00") {
				return nil, false, errors.New("cannot hold a NUL character")
			}
			texts = append(texts, text)
		default:
			return nil, false, errors.New("must be text in quotes, a number, true or false")
		}
	}
	return texts, isList, nil
}
