package journal

import (
	"encoding/json"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/apprfs/apprfs/disks"
)

func indexDir(o Options) string  { return filepath.Join(o.StateDir, "index") }
func sealPath(o Options) string  { return filepath.Join(o.StateDir, "index.seal") }
func epochPath(o Options) string { return filepath.Join(o.StateDir, "epoch") }

// seal records the files of an index that was closed cleanly. Badger cannot be relied on to notice damage to its files.
type seal struct {
	Tip   file
	Files map[string]uint64
}

// epochNote is the newest epoch that this machine has written, and the disks that it went to.
type epochNote struct {
	Epoch epoch
	Disks []disks.ID
	// Quorum is how many of them are sure to hold each batch.
	Quorum int
}

type note interface{ seal | epochNote }

func readNote[T note](path string) (value T, ok bool) {
	b, err := os.ReadFile(path)
	ok = err == nil && json.Unmarshal(b, &value) == nil
	return value, ok
}

// writeNote need not be atomic: a note that cannot be read only costs a rebuild, or a --force.
func writeNote[T note](path string, value T) error {
	b, err := json.Marshal(value)
	if err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(b)
	return errors.Join(err, f.Sync(), f.Close())
}

func hashFiles(dir string) (map[string]uint64, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	sums := map[string]uint64{}
	for _, e := range entries {
		f, err := os.Open(filepath.Join(dir, e.Name()))
		if err != nil {
			return nil, err
		}
		h := xxh3.New()
		_, err = io.Copy(h, f)
		if err = errors.Join(err, f.Close()); err != nil {
			return nil, err
		}
		sums[e.Name()] = h.Sum64()
	}
	return sums, nil
}

// reopenIndex returns the saved index if it is untouched and ends where the journal does, else nil.
func reopenIndex(opts Options, tip file) *index {
	if opts.StateDir == "" {
		return nil
	}
	saved, ok := readNote[seal](sealPath(opts))
	if !ok || saved.Tip != tip {
		return nil
	}
	if sums, err := hashFiles(indexDir(opts)); err != nil || !maps.Equal(sums, saved.Files) {
		opts.Log.Warn("the index was damaged; rebuilding it from the journal")
		return nil
	}
	if os.Remove(sealPath(opts)) != nil || checkRoom(indexDir(opts), indexRoom) != nil {
		return nil
	}
	x, err := openIndex(indexDir(opts))
	if err != nil {
		opts.Log.WithError(err).Warn("the index does not open; rebuilding it from the journal")
		return nil
	}
	return x
}

func (x *index) close(opts Options, tip file, trusted bool) error {
	if err := x.shut(); err != nil || x.dir == "" || !trusted {
		return err
	}
	sums, err := hashFiles(x.dir)
	if err != nil {
		return err
	}
	return writeNote(sealPath(opts), seal{Tip: tip, Files: sums})
}

func (l *replicatedLog) noteEpoch(quorum int) {
	if l.opts.StateDir == "" {
		return
	}
	n := epochNote{Epoch: l.segment.ID.Epoch, Quorum: min(quorum, len(l.replicas))}
	for _, r := range l.replicas {
		n.Disks = append(n.Disks, r.disk.ID)
	}
	if err := writeNote(epochPath(l.opts), n); err != nil {
		l.opts.Log.WithError(err).Warn("the state directory cannot be written to")
	}
}

// Standing says whether the journal that was found is the newest there is.
type Standing uint8

// The standings.
const (
	// Unknown means that the state directory has no opinion.
	Unknown Standing = iota
	// Newest means that the state directory confirms it.
	Newest
	// Outdated means that this machine has since written to other disks, none of which is present.
	Outdated
	// Broken means that part of it is bad on every disk that is present. It cannot be added to.
	Broken
)

// Standing judges the journal that Open found.
func (j *Journal) Standing() Standing {
	j.logMu.Lock()
	defer j.logMu.Unlock()
	l := j.log
	if l.holes > 0 {
		return Broken
	} else if j.opts.StateDir == "" {
		return Unknown
	}
	n, ok := readNote[epochNote](epochPath(j.opts))
	present := 0
	for _, d := range l.sources {
		if d.Readable() && slices.Contains(n.Disks, d.ID) {
			present++
		}
	}
	switch {
	case ok && n.Epoch == l.segment.ID.Epoch && present > len(n.Disks)-n.Quorum:
		return Newest // every quorum has one of these disks in it
	case !ok || l.passed(n.Epoch):
		return Unknown
	case present > 0:
		return Unknown // the disks were put back from a copy, so the note is about another history
	}
	return Outdated
}

// Force records, with the next change, that writing went on although absent disks may hold newer batches. Such a
// disk is then refused when it returns, and not rolled back.
func (j *Journal) Force() {
	j.logMu.Lock()
	defer j.logMu.Unlock()
	j.log.forced = true
}
