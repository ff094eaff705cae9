package formatreader

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"
)

const frameHeader = 16

// journal holds each disk's copy of each file, by its name.
type journal map[string][][]byte

// frame returns the payload at an offset, from any disk that has it whole.
func (j journal) frame(name string, off int64) (payload []byte, ok bool) {
	for _, b := range j[name] {
		if int64(len(b)) < off+frameHeader || !bytes.HasPrefix(b[off:], []byte("apJ1")) {
			continue
		}
		length, sum, rest := binary.LittleEndian.Uint32(b[off+4:]), binary.LittleEndian.Uint64(b[off+8:]), b[off+frameHeader:]
		if int64(length) <= int64(len(rest)) && xxh3.HashSeed(rest[:length], xxh3.HashString(name)+uint64(off)) == sum {
			return rest[:length], true
		}
	}
	return nil, false
}

// load adds a disk's files, and returns its segments in order.
func (j journal) load(dir string) (segments []file, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		name := entry.Name()
		if name == "ballast" || strings.HasSuffix(name, ".new") {
			continue
		}
		f := file{checkpoint: strings.HasSuffix(name, ".checkpoint")}
		if _, err := fmt.Sscanf(name, "%x-%x-%x", &f.era, &f.number, &f.id); err != nil || f.name() != name {
			return nil, fmt.Errorf("unknown file %s", name)
		}
		b, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			return nil, err
		}
		j[name] = append(j[name], b)
		if !f.checkpoint {
			segments = append(segments, f)
		}
	}
	return segments, nil
}

// tip is a disk's last segment that has a head, up to its last frame.
type tip struct {
	head
	segment file
}

func (j journal) tip(segments []file) (t tip, err error) {
	for _, t.segment = range slices.Backward(segments) {
		name := t.segment.name()
		payload, ok := j.frame(name, 0)
		if !ok {
			continue
		}
		if t.head, err = parseHead(payload); err != nil {
			return t, fmt.Errorf("head of %s: %w", name, err)
		}
		for first := true; ok; first = false {
			t.segment.length += frameHeader + int64(len(payload))
			if !first {
				t.lastWrite = t.segment
			}
			payload, ok = j.frame(name, t.segment.length)
		}
		for _, b := range j[name] {
			for off := t.segment.length; off < int64(len(b)); off++ {
				if _, ok := j.frame(name, off); ok {
					return t, fmt.Errorf("%s is damaged at %d", name, t.segment.length)
				}
			}
		}
		return t, nil
	}
	return t, errors.New("a disk has no segment with a head")
}

func (p *Pool) replay() (err error) {
	j, segments := journal{}, make([][]file, 0, len(p.Disks))
	for _, dir := range p.Disks {
		found, err := j.load(filepath.Join(dir, "journal"))
		if err != nil {
			return err
		}
		segments = append(segments, found)
	}
	tips := make([]tip, len(segments))
	for i := range tips {
		if tips[i], err = j.tip(segments[i]); err != nil {
			return err
		}
	}
	slices.SortFunc(tips, func(a, b tip) int { return b.segment.compare(a.segment) })
	for _, t := range tips {
		if !slices.ContainsFunc(tips, func(other tip) bool { return !t.accountsFor(other.lastWrite) }) {
			return p.applyTip(j, t)
		}
	}
	return errors.New("the disks were written apart")
}

func (p *Pool) applyTip(j journal, t tip) error {
	for _, e := range t.epochs {
		if e.forced {
			p.Forced++
		}
	}
	for _, f := range t.files {
		if err := p.applyFile(j, f); err != nil {
			return err
		}
	}
	if err := p.hasTotals(t.totals); err != nil {
		return fmt.Errorf("head of %s: %w", t.segment.name(), err)
	}
	return p.applyFile(j, t.segment)
}

func (p *Pool) applyFile(j journal, f file) error {
	for off := int64(0); off < f.length; {
		payload, ok := j.frame(f.name(), off)
		end := off + frameHeader + int64(len(payload))
		if !ok || end > f.length {
			return fmt.Errorf("%s is damaged at %d", f.name(), off)
		}
		var err error
		switch {
		case f.checkpoint:
			err = p.applyBatch(payload, end == f.length)
			p.Checkpointed = len(p.values)
		case off > 0:
			err = p.applyBatch(payload, true)
			p.Logged++
		}
		if err != nil {
			return fmt.Errorf("%s at %d: %w", f.name(), off, err)
		}
		off = end
	}
	return nil
}

func (p *Pool) applyBatch(payload []byte, checkTotals bool) error {
	r := record{rest: payload}
	want := r.totals()
	for r.more() {
		key := string(r.bytes())
		if old, ok := p.values[key]; ok {
			p.sum -= xxh3.HashSeed(old, xxh3.HashString(key))
			delete(p.values, key)
		}
		if r.flag() {
			p.values[key] = r.bytes()
			p.sum += xxh3.HashSeed(p.values[key], xxh3.HashString(key))
		}
	}
	if err := r.end(); err != nil || !checkTotals {
		return err
	}
	return p.hasTotals(want)
}

func (p *Pool) hasTotals(want totals) error {
	if got := (totals{uint64(len(p.values)), p.sum}); got != want {
		return fmt.Errorf("the totals are %v, not %v", got, want)
	}
	return nil
}
