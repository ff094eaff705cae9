// Package manifest lists what a tree of files holds, for the stored sample pools to be compared with.
package manifest

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
)

// Manifest holds each name's entry, by its path from the root, which is ".".
type Manifest map[Text]Entry

// MarshalJSON escapes the names, which package json does not do for keys of a string type.
func (m Manifest) MarshalJSON() ([]byte, error) {
	escaped := map[string]Entry{}
	for name, e := range m {
		escaped[name.escape()] = e
	}
	return json.Marshal(escaped)
}

// Text is any bytes. In JSON they are escaped as in Go.
type Text string

func (t Text) escape() string {
	quoted := strconv.QuoteToASCII(string(t))
	return quoted[1 : len(quoted)-1]
}

// MarshalText escapes all that is not printable ASCII.
func (t Text) MarshalText() ([]byte, error) { return []byte(t.escape()), nil }

// UnmarshalText is the reverse of MarshalText.
func (t *Text) UnmarshalText(b []byte) error {
	s, err := strconv.Unquote(`"` + string(b) + `"`)
	*t = Text(s)
	return err
}

// Entry describes one name.
type Entry struct {
	Copied
	Kept
	// Tiers, such as "key, parity 3", have the file's bytes that apprfs info counts in them.
	Tiers map[string]int64 `json:"tiers,omitempty"`
	// Sketch is the size of a video's sketch.
	Sketch int64 `json:"sketch,omitempty"`
	// Stripes has the tier, code and shape of those that the file uses.
	Stripes []string `json:"stripes,omitempty"`
}

// Copied is what a copy of the file has too.
type Copied struct {
	Mode     string            `json:"mode"` // octal, with the type
	UID      uint64            `json:"uid"`
	GID      uint64            `json:"gid"`
	Device   string            `json:"device,omitempty"`
	Modified time.Time         `json:"modified"`
	Target   Text              `json:"target,omitempty"`
	Xattrs   map[string][]byte `json:"xattrs,omitempty"`
	SHA256   string            `json:"sha256,omitempty"`
}

// Kept is what only the pool is sure to keep.
type Kept struct {
	Inode    uint64     `json:"inode"`
	Links    uint64     `json:"links"`
	Size     int64      `json:"size"`
	Accessed time.Time  `json:"accessed"`
	Changed  time.Time  `json:"changed"`
	Born     time.Time  `json:"born"`
	Holes    [][2]int64 `json:"holes,omitempty"` // start and end
}

// Of describes a directory and all below it. It leaves out Stripes, which a mount does not show.
func Of(root string) (Manifest, error) {
	m := Manifest{}
	return m, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		name, err := filepath.Rel(root, path)
		if err == nil {
			m[Text(name)], err = describe(path)
		}
		if err != nil {
			return fmt.Errorf("%q: %w", path, err)
		}
		return nil
	})
}

func describe(path string) (e Entry, err error) {
	var st unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st); err != nil {
		return e, err
	}
	when := func(t unix.StatxTimestamp) time.Time { return time.Unix(t.Sec, int64(t.Nsec)).UTC() }
	e.Copied = Copied{
		Mode: fmt.Sprintf("%o", st.Mode), UID: uint64(st.Uid), GID: uint64(st.Gid),
		Device: device(uint64(st.Rdev_major), uint64(st.Rdev_minor)), Modified: when(st.Mtime),
	}
	e.Kept = Kept{Inode: st.Ino, Links: uint64(st.Nlink), Size: int64(st.Size), Accessed: when(st.Atime), Changed: when(st.Ctime), Born: when(st.Btime)}
	if e.Xattrs, err = xattrs(path); err != nil {
		return e, err
	}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFLNK:
		target, err := os.Readlink(path)
		e.Target = Text(target)
		return e, err
	case unix.S_IFREG:
		return e, errors.Join(e.addContent(path), e.addInfo(path))
	}
	return e, nil
}

func device(major, minor uint64) string {
	if major == 0 && minor == 0 {
		return ""
	}
	return fmt.Sprintf("%d:%d", major, minor)
}

func digest(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

func xattr(path, name string) ([]byte, error) {
	b := make([]byte, 64<<10)
	n, err := unix.Lgetxattr(path, name, b)
	return b[:max(n, 0)], err
}

func xattrs(path string) (map[string][]byte, error) {
	b := make([]byte, 64<<10)
	n, err := unix.Llistxattr(path, b)
	if err != nil {
		return nil, err
	}
	all := map[string][]byte{}
	for name := range strings.FieldsFuncSeq(string(b[:n]), func(r rune) bool { return r == 0 }) {
		if all[name], err = xattr(path, name); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (e *Entry) addContent(path string) error {
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	e.SHA256 = digest(content)
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close() //nolint:errcheck // nothing was written
	for at := int64(0); at < e.Size; {
		start, err := f.Seek(at, unix.SEEK_HOLE)
		if err != nil || start == e.Size {
			return err
		}
		if at, err = f.Seek(start, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			at = e.Size
		} else if err != nil {
			return err
		}
		e.Holes = append(e.Holes, [2]int64{start, at})
	}
	return nil
}

func (e *Entry) addInfo(path string) error {
	text, err := xattr(path, pool.InfoXattr)
	if errors.Is(err, unix.ENODATA) || errors.Is(err, unix.ENOTSUP) {
		return nil // it is not in a pool
	} else if err != nil {
		return err
	}
	var info fileinfo.Info
	if err := json.Unmarshal(text, &info); err != nil {
		return err
	}
	e.Tiers = map[string]int64{}
	for _, tier := range info.Tiers {
		e.Tiers[fmt.Sprintf("%s, parity %d", tier.Name, tier.Parity)] = tier.Bytes
	}
	if info.Sketch != nil {
		e.Sketch = info.Sketch.Bytes
	}
	return nil
}
