package formatreader

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

const flagHeld = 1 << 20

// Deleted is an entry of the trash.
type Deleted struct {
	Path                  string
	Ino                   Ino
	IsDirectory, Restored bool
	Time                  time.Time
	// Holds says that its inode has no name, and is kept for this entry's sake.
	Holds bool
}

func parseDeleted(r *record) (Deleted, error) {
	d := Deleted{Ino: Ino(r.number()), IsDirectory: r.flag(), Restored: r.flag(), Time: r.time()}
	r.time()
	d.Path = string(r.bytes())
	r.skip(strings.Repeat("n", strings.Count(d.Path, "/")))
	return d, r.end()
}

// trashSums are the fields of the key z after the first.
type trashSums struct {
	entries     [2]uint64
	files, held uint64
	estimates   [3]uint64
}

// Trash returns the entries, and checks them against the inodes and the totals.
func (p *Pool) Trash() (all []Deleted, err error) {
	var counted, stored trashSums
	var next uint64
	if _, exists := p.values["z"]; exists {
		r := p.value("z")
		next = r.number()
		stored = trashSums{[2]uint64{r.number(), r.number()}, r.number(), r.number(), [3]uint64{r.number(), r.number(), r.number()}}
		if err := r.end(); err != nil || p.Config.Format < 2 {
			return nil, errors.Join(fmt.Errorf("key z, in format %d", p.Config.Format), err)
		}
	}
	holders, err := p.holders(&counted)
	if err != nil {
		return nil, err
	}
	for _, k := range p.Keys('t') {
		d, err := parseDeleted(p.value(k))
		queue := keyNumber(k, 0)
		if err != nil || queue > 1 || keyNumber(k, 1) >= next {
			return nil, errors.Join(fmt.Errorf("key %q is no entry of the trash", k), err)
		}
		if d.Holds = holders[k] == d.Ino; d.Holds {
			delete(holders, k)
		}
		counted.entries[queue]++
		if !d.IsDirectory {
			counted.files++
		}
		all = append(all, d)
	}
	if len(holders) > 0 || counted != stored {
		return nil, fmt.Errorf("the trash has %+v, its totals say %+v, and %d inodes are held by no entry", counted, stored, len(holders))
	}
	return all, nil
}

// holders returns the held inodes by the keys of their entries.
func (p *Pool) holders(sums *trashSums) (map[string]Ino, error) {
	holders := map[string]Ino{}
	for _, k := range p.Keys('i') {
		n, err := p.Inode(Ino(keyNumber(k, 0)))
		if err != nil {
			return nil, err
		} else if n.Flags&flagHeld == 0 {
			continue
		}
		r := p.value(key('r', uint64(n.Ino)))
		holders[key('t', r.number(), r.number())] = n.Ino
		for i := range sums.estimates {
			sums.estimates[i] += r.number()
		}
		if _, orphan := p.values[key('o', uint64(n.Ino))]; r.end() != nil || n.Links > 0 || orphan {
			return nil, errors.Join(fmt.Errorf("inode %d is held, with %d links; an orphan: %v", n.Ino, n.Links, orphan), r.end())
		}
	}
	if sums.held = uint64(len(p.Keys('r'))); sums.held != uint64(len(holders)) {
		return nil, fmt.Errorf("%d inodes are held, by %d keys r", len(holders), sums.held)
	}
	return holders, nil
}
