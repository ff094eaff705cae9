package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

// indexRoom covers Badger's memory-mapped logs and a compaction. Running out under a mapping is a SIGBUS.
const indexRoom = 48 << 20

// compactors is the fewest that Badger works with.
const compactors = 2

var (
	// errUnreadable is the kind of corruption that rebuilding is sure to mend.
	errUnreadable = fmt.Errorf("%w", ErrCorrupt)
	errIndexFull  = fmt.Errorf("the state directory is full: %w", syscall.ENOSPC)
)

// index is Badger with a checksum after each value, since Badger can return a damaged one without an error.
type index struct {
	db      *badger.DB
	dir     string // "" in memory
	version uint64 // of the last batch applied
	totals  totals // that it should add up to; Journal.logMu guards both
	pinned  atomic.Bool
	known   known
	// sinceRest is about how many bytes have been applied without compactors.
	sinceRest atomic.Int64
}

func openIndex(dir string) (*index, error) {
	o := badger.DefaultOptions(dir).WithInMemory(dir == "").WithLogger(nil).WithMetricsEnabled(false).
		WithMemTableSize(4 << 20).WithNumMemtables(2).WithNumCompactors(compactors).
		WithValueThreshold(256 << 10).WithValueLogFileSize(1 << 20).
		WithCompression(options.None).WithBlockCacheSize(0).WithDetectConflicts(false)
	db, err := badger.OpenManaged(o)
	if err != nil {
		return nil, err
	}
	return &index{db: db, dir: dir, version: db.MaxVersion()}, nil
}

func checkRoom(dir string, need int64) error {
	var st syscall.Statfs_t
	if err := syscall.Statfs(dir, &st); err != nil {
		return &fs.PathError{Op: "statfs", Path: dir, Err: err}
	}
	if free := int64(st.Bavail) * st.Frsize; free < need {
		return fmt.Errorf("%w (%s has %d MiB free and needs %d)", errIndexFull, dir, free>>20, need>>20)
	}
	return nil
}

func (x *index) checkRoom() error {
	if x.dir == "" {
		return nil
	}
	err := checkRoom(x.dir, indexRoom)
	if err != nil && !errors.Is(err, errIndexFull) {
		return fmt.Errorf("%w: %w", errUnreadable, err)
	}
	return err
}

// survive turns a panic in Badger, which trusts its files, or a fault in one that it has mapped, into an error.
func survive(err *error) {
	if r := recover(); r != nil {
		*err = fmt.Errorf("%w: %v", errUnreadable, r)
	}
}

func decode(key string, item *badger.Item) (value []byte, err error) {
	stored, err := item.ValueCopy(nil)
	if n := len(stored) - 8; err == nil && n >= 0 {
		value = stored[:n:n]
		if binary.LittleEndian.Uint64(stored[n:]) == pairSum(key, value) {
			return value, nil
		}
	}
	return nil, fmt.Errorf("%w: key %q fails its checksum", errUnreadable, key)
}

func (x *index) read(key string) (value []byte, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer survive(&err)
	txn := x.db.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	item, err := txn.Get([]byte(key))
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("%w: %w", errUnreadable, err)
	}
	return decode(key, item)
}

// batchOf works out the totals after changes. Unless the log is ahead, it leaves out the deletes of keys that
// never reached the index.
func (x *index) batchOf(changes []change, logAhead bool) (batch, error) {
	t := batch{totals: x.totals, changes: changes[:0]}
	for _, c := range changes {
		old, err := x.get(c.key)
		if err != nil {
			return t, err
		}
		if old != nil {
			t.totals.remove(pairSum(c.key, old))
		}
		if c.value != nil {
			t.totals.add(pairSum(c.key, c.value))
		}
		if old != nil || c.value != nil || logAhead {
			t.changes = append(t.changes, c)
		}
	}
	return t, nil
}

func (x *index) apply(changes []change) error {
	w := x.db.NewManagedWriteBatch()
	defer w.Cancel()
	if err := x.stage(w, changes); err != nil {
		return err
	}
	defer x.known.follow(changes)
	return x.flush(w)
}

func (x *index) stage(w *badger.WriteBatch, changes []change) (err error) {
	x.version++
	for _, c := range changes {
		if c.value == nil {
			err = w.DeleteAt([]byte(c.key), x.version)
		} else {
			stored := append(make([]byte, 0, len(c.value)+8), c.value...)
			stored = binary.LittleEndian.AppendUint64(stored, pairSum(c.key, c.value))
			err = w.SetEntryAt(badger.NewEntry([]byte(c.key), stored), x.version)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (x *index) flush(w *badger.WriteBatch) error {
	err := w.Flush()
	if err == nil && !x.pinned.Load() {
		x.db.SetDiscardTs(x.version)
	}
	return err
}

// shut closes Badger, or abandons it where it would fail badly: it flushes as it closes, which is a SIGBUS without
// room, and is retried for ever after any other error.
func (x *index) shut() error {
	const flushRoom, patience = indexRoom / 3, 20 * time.Second
	if x.dir != "" {
		if err := checkRoom(x.dir, flushRoom); err != nil {
			return err
		}
	}
	db, done := x.db, make(chan error, 1)
	go func() { done <- db.Close() }()
	select {
	case err := <-done:
		return err
	case <-time.After(patience):
		return errors.New("the index does not close")
	}
}

// discard closes the index and deletes it.
func (x *index) discard() {
	_ = x.shut() // it is being thrown away
	if x.dir != "" {
		_ = os.RemoveAll(x.dir) // building a new one tries again, and reports
	}
}

// checkBlocks finds damage to the parts of Badger's tables that a scan does not depend on.
func (x *index) checkBlocks() (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer survive(&err)
	if err := x.db.VerifyChecksum(); err != nil {
		return fmt.Errorf("%w: %w", errUnreadable, err)
	}
	return nil
}

// cursor walks keys in order.
type cursor struct {
	txn  *badger.Txn
	it   *badger.Iterator
	opts badger.IteratorOptions
	from string
}

func (x *index) cursor(prefix, from string) *cursor { return x.cursorAt(math.MaxUint64, prefix, from) }

func (x *index) cursorAt(version uint64, prefix, from string) *cursor {
	return &cursor{txn: x.db.NewTransactionAt(version, false), opts: badger.IteratorOptions{Prefix: []byte(prefix)}, from: from}
}

func (c *cursor) next() (found change, ok bool, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer survive(&err)
	if c.it == nil {
		c.it = c.txn.NewIterator(c.opts)
		c.it.Seek([]byte(c.from))
	} else {
		c.it.Next()
	}
	if !c.it.Valid() {
		return found, false, nil
	}
	found.key = string(c.it.Item().Key())
	found.value, err = decode(found.key, c.it.Item())
	return found, err == nil, err
}

func (c *cursor) close() {
	if c.it != nil {
		c.it.Close()
	}
	c.txn.Discard()
}

// snapshot is the index as it was when taken. There is one at a time, under Journal.upkeep.
type snapshot struct {
	x       *index
	version uint64
}

func (x *index) snapshot() *snapshot {
	x.pinned.Store(true)
	return &snapshot{x, x.version}
}

func (s *snapshot) release() { s.x.pinned.Store(false) }

func (s *snapshot) sum(each func(change)) (t totals, err error) {
	c := s.x.cursorAt(s.version, "", "")
	defer c.close()
	for {
		found, ok, err := c.next()
		if !ok {
			return t, err
		}
		t.add(pairSum(found.key, found.value))
		each(found)
	}
}

// verify passes on every key, and fails unless together they add up to want.
func (s *snapshot) verify(want totals, each func(change)) error {
	got, err := s.sum(each)
	if err == nil && got != want {
		return fmt.Errorf("%w: its %d keys do not match the journal's %d", errUnreadable, got.keys, want.keys)
	}
	return err
}
