package disks

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
)

// An object cannot be appended to, so a file of LogDir is stored as pieces, NAME.START-END. A Sync puts a new one,
// which repeats the last if that was small, and then deletes that. No object is ever given other bytes, so a put
// that arrives twice or late does no harm.
const (
	// smallPiece weighs the bytes that each commit sends again against the requests that a replay takes.
	smallPiece = 32 << 10
	// largePiece bounds what a writer holds in memory.
	largePiece = 1 << 20
	// pieceRequests is how many are under way for one call.
	pieceRequests = 8
)

type piece struct {
	object     string
	start, end int64
}

func newPiece(name string, start, end int64) piece {
	return piece{fmt.Sprintf("%s.%012x-%012x", name, start, end), start, end}
}

// parsePiece takes any other name for a whole file, as when a directory was copied to a bucket.
func parsePiece(object string, size int64) (name string, p piece) {
	if dot := strings.LastIndexByte(object, '.'); dot >= 0 {
		_, err := fmt.Sscanf(object[dot:], ".%12x-%12x", &p.start, &p.end)
		if err == nil && p.start >= 0 && newPiece(object[:dot], p.start, p.end).object == object {
			return object[:dot], piece{object, p.start, p.start + size}
		}
	}
	return object, piece{object, 0, size}
}

// pieces is the listing of LogDir, kept up to date with our own changes.
type pieces struct {
	// listing is held alone to list, and shared to put or delete, so that no change falls between the two.
	listing sync.RWMutex
	mu      sync.Mutex
	files   map[string][]piece // nil until listed; the slices are not changed in place
	// outrun holds how long a file was when another writer's appends first got in the way of reading it.
	outrun sync.Map
}

func (t *pieces) forget() {
	t.listing.Lock()
	defer t.listing.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.files = nil
	t.outrun.Clear()
}

func (t *pieces) note(name string, p piece, exists bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.files == nil {
		return
	}
	all := slices.DeleteFunc(slices.Clone(t.files[name]), func(o piece) bool { return o.object == p.object })
	if exists {
		all = append(all, p)
	}
	t.files[name] = all
	if len(all) == 0 {
		delete(t.files, name)
	}
}

func lengthOf(all []piece) (length int64) {
	for _, p := range all {
		length = max(length, p.end)
	}
	return length
}

// vital gives up a store that cannot show its journal: to a reader, a failure looks like the end of the log.
func (b *s3) vital(err error) error {
	b.client.Abandon(err)
	return err
}

func (b *s3) listPieces() (entries []Entry, err error) {
	b.pieces.listing.Lock()
	defer b.pieces.listing.Unlock()
	objects, err := b.list(LogDir)
	if err != nil {
		return nil, b.vital(err)
	}
	files := map[string][]piece{}
	for _, o := range objects {
		name, p := parsePiece(LogDir+"/"+o.Name, o.Size)
		files[name] = append(files[name], p)
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		entries = append(entries, Entry{Name: strings.TrimPrefix(name, LogDir+"/"), Size: lengthOf(files[name])})
	}
	b.pieces.mu.Lock()
	defer b.pieces.mu.Unlock()
	b.pieces.files = files
	return entries, nil
}

func (b *s3) piecesOf(name string) ([]piece, error) {
	for {
		b.pieces.mu.Lock()
		all, listed := b.pieces.files[name], b.pieces.files != nil
		b.pieces.mu.Unlock()
		switch {
		case all != nil:
			return all, nil
		case listed:
			return nil, &fs.PathError{Op: "open", Path: b.client.String() + "/" + name, Err: fs.ErrNotExist}
		}
		if _, err := b.listPieces(); err != nil {
			return nil, err
		}
	}
}

func (b *s3) readPieces(name string, p []byte, off int64) (int, error) {
	var before int64
	for tries := 0; ; tries++ {
		all, err := b.piecesOf(name)
		if err != nil {
			return 0, err
		}
		length := lengthOf(all)
		if length > before {
			before, tries = length, 0 // a piece stays once it is no longer small
		}
		if limit, ok := b.pieces.outrun.Load(name); ok {
			length = min(length, limit.(int64))
		}
		n := max(0, min(int64(len(p)), length-off))
		if err = b.gather(all, p[:n], off); err == nil {
			return int(n), nil
		} else if !errors.Is(err, fs.ErrNotExist) || tries == 8 {
			return 0, b.vital(fmt.Errorf("reading the journal: %v", err)) //nolint:errorlint // it must not read as a missing file
		}
		// The writer has put a longer piece in the place of this one.
		if !b.lease.isHeld() {
			b.pieces.outrun.LoadOrStore(name, length)
		}
		if _, err := b.listPieces(); err != nil {
			return 0, err
		}
	}
}

// gather reads from the pieces that reach furthest. Where one is missing it gives zeros, like a bad sector.
func (b *s3) gather(all []piece, p []byte, off int64) error {
	var group errgroup.Group
	group.SetLimit(pieceRequests)
	clear(p)
	for at, end := off, off+int64(len(p)); at < end; {
		best, next := piece{end: at}, end
		for _, c := range all {
			if c.start > at {
				next = min(next, c.start)
			} else if c.end > best.end {
				best = c
			}
		}
		if best.object != "" {
			next = min(end, best.end)
			part, within := p[at-off:next-off], at-best.start
			group.Go(func() error {
				_, err := b.client.ReadAt(best.object, part, within)
				return err
			})
		}
		at = next
	}
	return group.Wait()
}

func (b *s3) putPiece(name string, p piece, parts ...[]byte) error {
	var replaced int64
	all, _ := b.piecesOf(name) // a new file has none
	if i := slices.IndexFunc(all, func(o piece) bool { return o.object == p.object }); i >= 0 {
		replaced = all[i].end - all[i].start
	}
	b.pieces.listing.RLock()
	defer b.pieces.listing.RUnlock()
	err := b.put(p.object, "", replaced, parts...)
	if err == nil {
		b.pieces.note(name, p, true)
	}
	return err
}

func (b *s3) deletePiece(name string, p piece) error {
	b.pieces.listing.RLock()
	defer b.pieces.listing.RUnlock()
	err := b.delete(p.object, p.end-p.start)
	if err == nil {
		b.pieces.note(name, p, false)
	}
	return err
}

func (b *s3) removePieces(name string, keep []piece) error {
	all, err := b.piecesOf(name)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(pieceRequests)
	for _, p := range all {
		if !slices.Contains(keep, p) {
			group.Go(func() error { return b.deletePiece(name, p) })
		}
	}
	return group.Wait()
}

type pieceWriter struct {
	store   *s3
	name    string
	replace bool
	tail    []byte // from start on
	start   int64
	made    []piece
	// stale are pieces that a longer one has taken the place of, and tidying the deletion of earlier ones.
	stale   []piece
	tidying sync.WaitGroup
}

func (b *s3) createPieces(name string, replace bool) (Writer, error) {
	if !replace {
		if err := b.removePieces(name, nil); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return &pieceWriter{store: b, name: name, replace: replace}, nil
}

func (w *pieceWriter) Write(p []byte) error {
	if len(w.tail)+len(p) >= largePiece {
		return w.flush(p)
	}
	w.tail = append(w.tail, p...)
	return nil
}

// flush puts the tail, and more after it.
func (w *pieceWriter) flush(more []byte) error {
	next := newPiece(w.name, w.start, w.start+int64(len(w.tail)+len(more)))
	if len(w.made) > 0 && w.made[len(w.made)-1].end == next.end {
		return nil
	} else if err := w.store.putPiece(w.name, next, w.tail, more); err != nil {
		return err
	}
	if last := len(w.made) - 1; last >= 0 && w.made[last].start == next.start {
		w.made, w.stale = w.made[:last], append(w.stale, w.made[last])
	}
	w.made = append(w.made, next)
	if next.end-next.start >= smallPiece {
		w.start, w.tail = next.end, nil
	}
	return nil
}

// Sync confirms the lease after the put. Whoever takes it later lists the journal later still, and so sees these
// bytes, however long this process was paused and whatever the clocks say.
func (w *pieceWriter) Sync() error {
	if err := w.flush(nil); err != nil {
		return err
	} else if err := w.store.lease.confirm(false); err != nil {
		return err
	} else if w.replace {
		return w.store.removePieces(w.name, w.made)
	}
	stale := w.stale
	w.stale = nil
	w.tidying.Wait()
	w.tidying.Go(func() {
		for _, p := range stale {
			_ = w.store.deletePiece(w.name, p) // else it goes with its file
		}
	})
	return nil
}

func (w *pieceWriter) Close() error {
	w.tidying.Wait()
	return nil
}
