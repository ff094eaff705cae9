package journal

import (
	"sync"

	"github.com/tidwall/btree"
)

const (
	// knownLimit bounds what is remembered of the index. Past it all is forgotten: what is in use is soon read again.
	knownLimit = 4 << 20
	// knownValue leaves out file data that rides in the journal, which the kernel caches.
	knownValue = 1 << 10
	// knownScan is how many keys of one scan are remembered, so that a long one does not push out everything else.
	knownScan = 8
)

// known remembers ranges of the index, since a lookup in Badger costs several microseconds and a scan many more.
// The ranges do not overlap.
type known struct {
	mu    sync.Mutex
	spans btree.Map[string, span] // by their last key
	bytes int64
	era   era
}

// span says that no key lies from first up to its last, and what the last holds: nil if it does not exist.
type span struct {
	first string
	value []byte
}

// era counts the batches applied. What was read from Badger in an earlier one may be out of date.
type era uint64

// successor is the least key above key.
func successor(key string) string { return key + "\x00" }

// find returns the end of the span that covers key, if one does.
func (k *known) find(key string) (last change, ok bool, now era) {
	k.mu.Lock()
	defer k.mu.Unlock()
	end, s, ok := k.from(key)
	return change{end, s.value}, ok && s.first <= key, k.era
}

func (k *known) from(key string) (last string, s span, ok bool) {
	k.spans.Ascend(key, func(end string, found span) bool {
		last, s, ok = end, found, true
		return false
	})
	return last, s, ok
}

// learn notes that Badger, asked in an era for the first key from first on, gave last.
func (k *known) learn(asked era, first string, last change) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if asked != k.era {
		return
	}
	for end, s, ok := k.from(first); ok && s.first <= last.key; end, s, ok = k.from(first) {
		k.drop(end, s)
	}
	k.put(first, last)
}

// follow takes in a batch that Badger has just been given. Until it returns, readers get those keys elsewhere.
func (k *known) follow(changes []change) {
	for i, c := range changes {
		k.mu.Lock()
		if i == 0 {
			k.era++
		}
		if end, s, ok := k.from(c.key); ok && s.first <= c.key {
			k.drop(end, s)
			k.put(s.first, c)
			if end != c.key {
				k.put(successor(c.key), change{end, s.value})
			}
		}
		k.mu.Unlock()
	}
}

func (k *known) put(first string, last change) {
	if len(last.value) > knownValue {
		return
	}
	if k.bytes > knownLimit {
		k.spans.Clear()
		k.bytes = 0
	}
	k.spans.Set(last.key, span{first, last.value})
	k.bytes += cost(last.key, last.value) + int64(len(first))
}

func (k *known) drop(last string, s span) {
	k.spans.Delete(last)
	k.bytes -= cost(last, s.value) + int64(len(s.first))
}

// get returns the value of key, or nil if it has none.
func (x *index) get(key string) ([]byte, error) {
	last, ok, now := x.known.find(key)
	if ok && last.key == key {
		return last.value, nil
	} else if ok {
		return nil, nil
	}
	value, err := x.read(key)
	if err == nil {
		x.known.learn(now, key, change{key, value})
	}
	return value, err
}

// scan walks the keys from one on: through what is known while that lasts, and then through Badger. It may run
// past the prefix.
type scan struct {
	x          *index
	prefix, at string
	stored     *cursor
	asked      era
	learnt     int
}

func (s *scan) next() (found change, ok bool, err error) {
	for s.stored == nil {
		found, ok, s.asked = s.x.known.find(s.at)
		if !ok {
			s.stored = s.x.cursor(s.prefix, s.at)
		} else if s.at = successor(found.key); found.value != nil {
			return found, true, nil
		}
	}
	found, ok, err = s.stored.next()
	if ok && s.learnt < knownScan {
		s.x.known.learn(s.asked, s.at, found)
		s.at = successor(found.key)
		s.learnt++
	}
	return found, ok, err
}

func (s *scan) close() {
	if s.stored != nil {
		s.stored.close()
	}
}
