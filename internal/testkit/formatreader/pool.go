package formatreader

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"
)

// DiskID names a disk within its pool.
type DiskID uint64

type label struct {
	Format   int      `json:"format"`
	Pool     string   `json:"pool"`
	Disk     DiskID   `json:"disk"`
	Features []string `json:"features"`
}

// Config is the value of the key c.
type Config struct {
	Format      int           `json:"format"`
	Code        string        `json:"code"`
	Layout      string        `json:"layout"`
	Groups      int           `json:"groups"`
	Parity      int           `json:"parity"`
	DeltaParity int           `json:"delta_parity"`
	SpareParity bool          `json:"spare_parity"`
	Homes       bool          `json:"homes"`
	Trash       time.Duration `json:"trash"`
	Seed        uint64        `json:"seed"`
	Scrubbed    time.Time     `json:"scrubbed"`
	ScrubFrom   StripeID      `json:"scrub_from"`
	Members     []Member      `json:"members"`
}

// Member is a disk that belongs, or belonged, to the pool.
type Member struct {
	ID         DiskID `json:"id"`
	Role       string `json:"role"`
	Slot       int    `json:"slot"`
	Path       string `json:"path"`
	Mount      string `json:"mount"`
	Domain     string `json:"domain"`
	Rebuilding bool   `json:"rebuilding"`
}

// Pool is a pool whose journal has been replayed.
type Pool struct {
	Config Config
	// Disks holds each disk's directory.
	Disks map[DiskID]string
	// Checkpointed counts the keys that came from a checkpoint, Logged the batches that came from the log, and
	// Forced the epochs that were forced.
	Checkpointed, Logged, Forced int

	values  map[string][]byte
	sum     uint64   // of the totals
	keys    []string // sorted
	stripes map[StripeID][]byte
}

// Open checks the labels in the given directories, and replays their journal.
func Open(dirs ...string) (*Pool, error) {
	p := &Pool{Disks: map[DiskID]string{}, values: map[string][]byte{}, stripes: map[StripeID][]byte{}}
	var pool string
	for _, dir := range dirs {
		l, err := readLabel(filepath.Join(dir, "apprfs.label"))
		if err != nil {
			l, err = readLabel(filepath.Join(dir, "apprfs.label.copy"))
		}
		switch {
		case err != nil:
			return nil, fmt.Errorf("label of %s: %w", dir, err)
		case l.Format < 1 || l.Format > 2 || len(l.Features) > 0:
			return nil, fmt.Errorf("%s has format %d with features %q", dir, l.Format, l.Features)
		case pool != "" && l.Pool != pool:
			return nil, fmt.Errorf("%s belongs to another pool", dir)
		}
		pool, p.Disks[l.Disk] = l.Pool, dir
	}
	if err := p.replay(); err != nil {
		return nil, fmt.Errorf("journal: %w", err)
	}
	p.keys = slices.Sorted(maps.Keys(p.values))
	if err := strictJSON(p.values["c"], &p.Config); err != nil {
		return nil, fmt.Errorf("key c: %w", err)
	}
	return p, nil
}

func readLabel(path string) (l label, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return l, err
	}
	line, sum, _ := bytes.Cut(text, []byte("\n"))
	if string(sum) != fmt.Sprintf("%016x\n", xxh3.Hash(line)) {
		return l, errors.New("wrong hash")
	}
	return l, strictJSON(line, &l)
}

func strictJSON[T label | Config](text []byte, into *T) error {
	d := json.NewDecoder(bytes.NewReader(text))
	d.DisallowUnknownFields()
	return d.Decode(into)
}

func key(letter byte, numbers ...uint64) string {
	b := []byte{letter}
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return string(b)
}

// keyNumber returns a key's number i, from 0.
func keyNumber(key string, i int) uint64 { return binary.BigEndian.Uint64([]byte(key[1+8*i:])) }

// Keys returns, in order, the keys that start with the letter and the numbers.
func (p *Pool) Keys(letter byte, numbers ...uint64) []string {
	prefix := key(letter, numbers...)
	first, _ := slices.BinarySearch(p.keys, prefix)
	end := first
	for end < len(p.keys) && strings.HasPrefix(p.keys[end], prefix) {
		end++
	}
	return p.keys[first:end]
}

// value returns a key's value. That of an absent key has a bad first field.
func (p *Pool) value(key string) *record { return &record{rest: p.values[key]} }
