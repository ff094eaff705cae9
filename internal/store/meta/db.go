// Package meta lays out a pool's inodes, names, extents and stripes as the keys of a journal, and keeps the
// counts between them right. It touches the disks only through the journal.
package meta

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/wire"
	"github.com/apprfs/apprfs/journal"
)

// The first byte of each kind of key. Numbers follow in big-endian, so that keys sort by them.
const (
	configKey   = "c"
	countersKey = "n"

	inodeKind  = 'i' // inode
	entryKind  = 'd' // directory, cookie
	linkKind   = 'l' // inode, directory, cookie
	xattrKind  = 'x' // inode, name
	extentKind = 'e' // inode, end offset
	orphanKind = 'o' // inode
	queueKind  = 'q' // inode
	videoKind  = 'v' // inode
	stripeKind = 's' // stripe
	userKind   = 'u' // stripe, inode
	sparseKind = 'k' // stripe
	flawKind   = 'f' // stripe
)

func key(kind byte, numbers ...uint64) string {
	b := append(make([]byte, 0, 25), kind)
	for _, n := range numbers {
		b = binary.BigEndian.AppendUint64(b, n)
	}
	return string(b)
}

// lastNumber returns the number that a key ends with.
func lastNumber(key string) uint64 { return binary.BigEndian.Uint64([]byte(key[len(key)-8:])) }

// DB is a pool's metadata.
type DB struct {
	*journal.Journal
	seed       uint64
	nextStripe atomic.Uint64
	format     atomic.Int32
	setChanges atomic.Uint64
	holes      holes
	// freed is the stripes freed since the last Freeze. It is part of the batch, so only updates touch it.
	freed   []stripe.Record
	watcher atomic.Pointer[func(old, next Stripe)]
}

// Open reads the metadata in j.
func Open(j *journal.Journal) (*DB, error) {
	db := &DB{Journal: j}
	return db, db.View(func(tx *Tx) error {
		config := tx.Config()
		db.seed = config.Seed
		db.format.Store(int32(config.Version()))
		db.nextStripe.Store(uint64(tx.Counters().NextStripe))
		return nil
	})
}

// Create puts a pool with only its root directory into an empty journal.
func Create(j *journal.Journal, config Config, root Inode) (*DB, error) {
	db := &DB{Journal: j, seed: config.Seed}
	db.nextStripe.Store(1)
	return db, db.Update(func(tx *Tx) error {
		tx.counters = &Counters{NextIno: Root, NextStripe: 1}
		tx.SetConfig(config)
		tx.NewInode(&root)
		return nil
	})
}

// Tx is a transaction. Like the journal's, it may be aborted in any method and run again, so what it changes
// outside the metadata belongs in OnSuccess.
type Tx struct {
	kv       *journal.Tx
	db       *DB
	counters *Counters
	stripes  map[stripe.ID]*Stripe // changed ones, written back at the end
	users    map[userID]*User
	after    []func()
}

// View runs fn with no change under way.
func (db *DB) View(fn func(*Tx) error) error {
	return db.Journal.View(func(kv *journal.Tx) error { return fn(&Tx{kv: kv, db: db}) })
}

// Update runs fn alone, and keeps all its changes or none.
func (db *DB) Update(fn func(*Tx) error) error {
	return db.Journal.Update(func(kv *journal.Tx) error { return db.change(kv, fn) })
}

// Freeze ends the batch with last. It returns the stripes that may be deleted once that batch is committed.
func (db *DB) Freeze(last func(*Tx) error) (freed []stripe.Record, err error) {
	err = db.Journal.Freeze(func(kv *journal.Tx) error {
		if err := db.change(kv, last); err != nil {
			return err
		}
		freed, db.freed = db.freed, nil
		return nil
	})
	return freed, err
}

// CommitAhead makes changes to the committed state durable, ahead of the changes that wait. Stripes that fn frees
// are not reported, since those changes may still use them.
func (db *DB) CommitAhead(fn func(*Tx) error) error {
	scratch := &DB{Journal: db.Journal, seed: db.seed}
	scratch.format.Store(db.format.Load())
	return db.Journal.CommitAhead(func(kv *journal.Tx) error { return scratch.change(kv, fn) })
}

func (db *DB) change(kv *journal.Tx, fn func(*Tx) error) error {
	tx := &Tx{kv: kv, db: db}
	if err := fn(tx); err != nil {
		return err
	}
	tx.saveStripes()
	if tx.counters != nil {
		kv.Put(countersKey, tx.counters.append(nil))
	}
	for _, f := range tx.after {
		f()
	}
	return nil
}

// OnSuccess runs f, still alone, once the transaction can no longer fail.
func (tx *Tx) OnSuccess(f func()) { tx.after = append(tx.after, f) }

// need returns a reader of a value that other records prove to exist.
func (tx *Tx) need(key string) *wire.Reader {
	value := tx.kv.Get(key)
	if value == nil {
		tx.kv.Corrupt(fmt.Sprintf("key %q is missing", key))
	}
	return wire.NewReader(value)
}

// finish aborts unless r has read one well-formed record.
func (tx *Tx) finish(r *wire.Reader, what string) {
	if err := r.End(); err != nil {
		tx.kv.Corrupt(fmt.Sprintf("%s: %v", what, err))
	}
}

// numbers lists up to limit of the numbers that follow prefix, from a first one on.
func numbers[T ~uint64](tx *Tx, kind byte, from T, limit int) (found []T) {
	for k := range tx.kv.Scan(key(kind), key(kind, uint64(from))) {
		found = append(found, T(lastNumber(k)))
		if len(found) == limit {
			break
		}
	}
	return found
}
