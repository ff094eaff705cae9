package journal

import (
	"bytes"

	"github.com/tidwall/btree"
)

// entryOverhead is roughly what a change costs in memory beyond its bytes.
const entryOverhead = 96

// change sets a key, or deletes it if value is nil.
type change struct {
	key   string
	value []byte
}

// layer holds changes that are not in the index yet.
type layer struct {
	tree  btree.Map[string, []byte]
	bytes int64
}

func cost(key string, value []byte) int64 { return int64(len(key) + len(value) + entryOverhead) }

func (l *layer) set(key string, value []byte) (old []byte, had bool) {
	old, had = l.tree.Set(key, value)
	if had {
		l.bytes -= cost(key, old)
	}
	l.bytes += cost(key, value)
	return old, had
}

func (l *layer) unset(key string) {
	if old, had := l.tree.Delete(key); had {
		l.bytes -= cost(key, old)
	}
}

// dropIfEqual removes a change that has been committed by other means.
func (l *layer) dropIfEqual(c change) {
	if value, had := l.tree.Get(c.key); had && (value == nil) == (c.value == nil) && bytes.Equal(value, c.value) {
		l.unset(c.key)
	}
}

// over returns the changes of older followed by those of l. It uses both up.
func (l *layer) over(older *layer) *layer {
	if older.tree.Len() == 0 {
		return l
	}
	for key, value := range l.tree.Scan {
		older.set(key, value)
	}
	return older
}

func (l *layer) changes() []change {
	all := make([]change, 0, l.tree.Len())
	for key, value := range l.tree.Scan {
		all = append(all, change{key, value})
	}
	return all
}
