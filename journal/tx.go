package journal

import (
	"fmt"
	"iter"
	"slices"
	"strings"
)

// Tx reads, and within Update changes, the keys. Its methods return no errors: when the index fails they abort
// the transaction, which is undone and run again once the index has been rebuilt. So a transaction changes
// anything outside the journal only after its last read.
//
// Values must not be modified, neither those returned nor those given.
type Tx struct {
	j *Journal
	// The keys are those of the index, under two layers of changes. The transaction's own go to the newer.
	newer, older *layer
	writable     bool
	undo         []undo
}

type undo struct {
	change
	had bool
}

type abort struct{ err error }

// View runs fn with no change under way.
func (j *Journal) View(fn func(*Tx) error) error {
	return j.mending(func() (*index, error) {
		j.mu.RLock()
		defer j.mu.RUnlock()
		return j.index, (&Tx{j: j, newer: j.pending, older: j.frozen}).run(fn)
	})
}

// Update runs fn alone. Its changes all go into one batch, or if it returns an error, none do.
func (j *Journal) Update(fn func(*Tx) error) error {
	return j.mending(func() (*index, error) {
		j.mu.Lock()
		defer j.mu.Unlock()
		return j.index, (&Tx{j: j, newer: j.pending, older: j.frozen, writable: true}).run(fn)
	})
}

// Exclusively runs fn with no transaction under way.
func (j *Journal) Exclusively(fn func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	fn()
}

func (tx *Tx) run(fn func(*Tx) error) (err error) {
	done := false
	defer func() {
		if done {
			return
		}
		for _, u := range slices.Backward(tx.undo) {
			if u.had {
				tx.newer.set(u.key, u.value)
			} else {
				tx.newer.unset(u.key)
			}
		}
		if r := recover(); r != nil {
			aborted, ours := r.(abort)
			if !ours {
				panic(r)
			}
			err = aborted.err
		}
	}()
	err = fn(tx)
	done = err == nil
	return err
}

// Corrupt aborts the transaction, because what it has read contradicts itself.
func (tx *Tx) Corrupt(what string) { panic(abort{fmt.Errorf("%w: %s", ErrCorrupt, what)}) }

func (tx *Tx) check(err error) {
	if err != nil {
		panic(abort{err})
	}
}

func (tx *Tx) index() *index {
	if tx.j.index == nil {
		tx.check(errUnreadable)
	}
	return tx.j.index
}

// Get returns the value of key, or nil if it has none.
func (tx *Tx) Get(key string) []byte {
	if value, ok := tx.newer.tree.Get(key); ok {
		return value
	}
	if value, ok := tx.older.tree.Get(key); ok {
		return value
	}
	value, err := tx.index().get(key)
	tx.check(err)
	return value
}

// Put sets the value of key.
func (tx *Tx) Put(key string, value []byte) {
	if value == nil {
		value = []byte{}
	}
	tx.set(key, value)
}

// Delete removes key, if it is there.
func (tx *Tx) Delete(key string) { tx.set(key, nil) }

func (tx *Tx) set(key string, value []byte) {
	if !tx.writable {
		panic("journal: change within View")
	}
	old, had := tx.newer.set(key, value)
	tx.undo = append(tx.undo, undo{change{key, old}, had})
}

// Amend fills in, in every uncommitted value of key, what was not known when it was put. It cannot be undone,
// and must not run while the frozen batch is being committed with the old value.
func (tx *Tx) Amend(key string, edit func(old []byte) []byte) {
	for _, l := range []*layer{tx.older, tx.newer} {
		if old, _ := l.tree.Get(key); old != nil {
			l.set(key, edit(old))
		}
	}
}

// Uncommitted reports whether key has a value that is waiting to be committed, even one since replaced.
func (tx *Tx) Uncommitted(key string) bool {
	frozen, _ := tx.older.tree.Get(key)
	pending, _ := tx.newer.tree.Get(key)
	return frozen != nil || pending != nil
}

// Scan yields, in order, the keys that have the prefix and are not below from. The loop must not change keys.
func (tx *Tx) Scan(prefix, from string) iter.Seq2[string, []byte] {
	from = max(from, prefix)
	return func(yield func(string, []byte) bool) {
		stored := scan{x: tx.index(), prefix: prefix, at: from}
		defer stored.close()
		pending, frozen := tx.newer.tree.Iter(), tx.older.tree.Iter()
		inPending, inFrozen := pending.Seek(from), frozen.Seek(from)
		below, inIndex, err := stored.next()
		for {
			tx.check(err)
			next, found := below, inIndex
			if inFrozen && (!found || frozen.Key() <= next.key) {
				next, found = change{frozen.Key(), frozen.Value()}, true
			}
			if inPending && (!found || pending.Key() <= next.key) {
				next, found = change{pending.Key(), pending.Value()}, true
			}
			if !found || !strings.HasPrefix(next.key, prefix) || next.value != nil && !yield(next.key, next.value) {
				return
			}
			if inPending && pending.Key() == next.key {
				inPending = pending.Next()
			}
			if inFrozen && frozen.Key() == next.key {
				inFrozen = frozen.Next()
			}
			if inIndex && below.key == next.key {
				below, inIndex, err = stored.next()
			}
		}
	}
}
