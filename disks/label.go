package disks

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"
)

// Format is the newest version of the disk format. New pools get it, and older ones keep theirs until they are upgraded.
const Format = 2

// The label is kept twice, so that one bad sector does not orphan a disk.
var labelNames = []string{"apprfs.label", "apprfs.label.copy"}

const maxLabel = 4096

// PoolID names a pool: 32 hexadecimal digits, chosen at random.
type PoolID string

// ID names a disk within its pool. It is random, and a replacement gets a new one.
type ID uint32

// Label says which pool a disk belongs to.
type Label struct {
	Format   int      `json:"format"`
	Features []string `json:"features,omitempty"`
	Pool     PoolID   `json:"pool"`
	Disk     ID       `json:"disk"`
}

// Reasons why ReadLabel finds no label that can be used.
var (
	ErrEmpty       = errors.New("is empty")
	ErrOtherData   = errors.New("holds other data")
	ErrBadLabel    = errors.New("has a damaged label")
	ErrNewerFormat = errors.New("was written by a newer apprfs")
)

func (l Label) encode() ([]byte, error) {
	line, err := json.Marshal(l)
	return fmt.Appendf(nil, "%s\n%016x\n", line, xxh3.Hash(line)), err
}

func parseLabel(b []byte) (Label, error) {
	// A later format may change the type of any other field, and must not then pass for damage.
	var version struct {
		Format   int
		Features []string
	}
	line, sum, _ := bytes.Cut(b, []byte("\n"))
	if string(sum) != fmt.Sprintf("%016x\n", xxh3.Hash(line)) || json.Unmarshal(line, &version) != nil {
		return Label{}, ErrBadLabel
	}
	var l Label
	switch {
	case version.Format > Format:
		return Label{}, fmt.Errorf("%w (format %d; this one reads up to %d)", ErrNewerFormat, version.Format, Format)
	case len(version.Features) > 0:
		return Label{}, fmt.Errorf("%w (unknown features %q)", ErrNewerFormat, version.Features)
	case json.Unmarshal(line, &l) != nil || l.Format < 1 || len(l.Pool) != 32 || strings.Trim(string(l.Pool), "0123456789abcdef") != "":
		return Label{}, ErrBadLabel
	}
	return l, nil
}

// ReadLabel returns the disk's label, and whether both of its copies are sound.
func (d *Disk) ReadLabel() (label Label, sound bool, err error) {
	good, failure := 0, error(nil)
	for _, name := range labelNames {
		buf := make([]byte, maxLabel)
		n, err := d.ReadAt(name, buf, 0)
		var found Label
		if err == nil {
			found, err = parseLabel(buf[:n])
		}
		switch {
		case errors.Is(err, ErrNewerFormat):
			return Label{}, false, err
		case err == nil && good > 0 && (found.Pool != label.Pool || found.Disk != label.Disk):
			return Label{}, false, ErrBadLabel
		case err == nil && good > 0 && found.Format != label.Format:
			label.Format = max(label.Format, found.Format) // an upgrade was cut short between the copies
		case err == nil:
			label = found
			good++
		case !errors.Is(err, fs.ErrNotExist):
			failure = err
		}
	}
	if good > 0 {
		return label, good == len(labelNames), nil
	} else if failure != nil {
		return Label{}, false, failure
	}
	entries, err := d.List(".")
	if err != nil {
		return Label{}, false, err
	}
	for _, e := range entries {
		if e.Name != "lost+found" && !slices.Contains(labelNames, strings.TrimSuffix(e.Name, Unfinished)) {
			return Label{}, false, fmt.Errorf("%w (%q)", ErrOtherData, e.Name)
		}
	}
	return Label{}, false, ErrEmpty
}

// WriteLabel writes both copies of the label, durably.
func (d *Disk) WriteLabel(l Label) error {
	b, err := l.encode()
	if err != nil {
		return err
	}
	for _, name := range labelNames {
		if err := d.Replace(name, func(w Writer) error { return w.Write(b) }); err != nil {
			return err
		}
	}
	return nil
}

// Erase deletes the named directory trees and then the label, so that the disk can be used elsewhere.
func (d *Disk) Erase(trees ...string) error {
	for _, name := range trees {
		if err := d.removeTree(name); err != nil {
			return err
		}
	}
	for _, name := range labelNames {
		if err := d.Remove(name); err != nil {
			return err
		}
	}
	return nil
}

func (d *Disk) removeTree(dir string) error {
	entries, err := d.List(dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		remove := d.Remove
		if e.Dir {
			remove = d.removeTree
		}
		if err := remove(dir + "/" + e.Name); err != nil {
			return err
		}
	}
	return d.Remove(dir)
}
