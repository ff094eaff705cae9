// Package heat measures how often files are used, by time-sliced LFU, and decides which of them deserve copies.
// It does no I/O, and is told the time.
package heat

import (
	"maps"
	"math"
	"sync"
	"time"
)

// ID names a file.
type ID uint64

const (
	// Enter is the frequency that a file must pass to become hot. Three uses in one slice just fail to, so a
	// backup or a scanner heats nothing.
	Enter = 1.5
	// Leave is the frequency below which a hot file cools, however much room there is.
	Leave = 0.5
	// forget is where a file drops out of the table, which keeps a slice's cost to the files used lately.
	forget = 1.0 / 16
	// burstsPerSlice makes the opens of one second, in a slice of an hour, one use.
	burstsPerSlice = 3600
	// BytesPerFile is the most memory that a file takes in a Table.
	BytesPerFile = 40
)

// Reading is what is known of a file's use.
type Reading struct {
	// Frequency is f as of the last slice's end, and Trend the uses in that slice less those in the one before.
	Frequency float64
	Trend     int
	// Uses are those of the slice under way.
	Uses int
}

// entry is small, since a scan of the pool makes one for every file.
type entry struct {
	frequency  float32
	uses, last uint16
}

// Table counts uses. It is safe for concurrent use.
type Table struct {
	slice time.Duration
	limit int

	mu      sync.Mutex
	began   time.Time // the slice under way
	entries map[ID]entry
	trends  map[ID]int32 // only of files that are warm enough for it to matter
	top     float32
	unsaved bool
	recent  [256]struct {
		id ID
		at time.Time
	}
}

// NewTable returns a table of up to limit files, whose first slice begins now.
func NewTable(slice time.Duration, limit int, now time.Time) *Table {
	return &Table{slice: slice, limit: limit, began: now, entries: map[ID]entry{}}
}

// Use counts one use of a file, unless it comes in a burst with the last.
func (t *Table) Use(id ID, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	last := &t.recent[id%ID(len(t.recent))]
	if last.id == id && now.Sub(last.at).Abs() < t.slice/burstsPerSlice {
		return
	}
	last.id, last.at = id, now
	e := t.claim(id)
	if e.uses < math.MaxUint16 {
		e.uses++
	}
	t.entries[id] = e
}

// RankFirst makes a new file the hottest at the end of this slice, unless others are used more than before.
func (t *Table) RankFirst(id ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.claim(id)
	e.frequency = 2 * max(t.top, 2*Enter)
	t.entries[id] = e
}

// claim returns a file's entry for changing. In a full table the coolest of a few others makes room.
func (t *Table) claim(id ID) entry {
	t.unsaved = true
	e, known := t.entries[id]
	if known || len(t.entries) < t.limit {
		return e
	}
	victim, least, seen := id, float32(math.Inf(1)), 0
	for other, o := range t.entries {
		if warmth := o.frequency + float32(o.uses); warmth < least {
			victim, least = other, warmth
		}
		seen++
		if seen == 8 {
			break
		}
	}
	delete(t.entries, victim)
	return e
}

// Advance ends the slices that are over, and reports whether there were any. A clock that has been set back
// starts the slice anew.
func (t *Table) Advance(now time.Time) (ended bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	elapsed := now.Sub(t.began)
	if elapsed < 0 {
		t.began = now
	}
	if elapsed < t.slice {
		return false
	}
	t.began = now.Add(-(elapsed % t.slice))
	t.fold(int(min(elapsed/t.slice, 64)))
	return true
}

// fold ends the slice under way, and slices-1 empty ones after it.
func (t *Table) fold(slices int) {
	before, decay := len(t.entries), float32(math.Ldexp(1, -slices))
	t.trends, t.top = map[ID]int32{}, 0
	for id, e := range t.entries {
		next, trend := entry{frequency: (e.frequency + float32(e.uses)) * decay}, int32(0)
		switch slices {
		case 1:
			next.last, trend = e.uses, int32(e.uses)-int32(e.last)
		case 2:
			trend = -int32(e.uses)
		}
		if next.frequency < forget {
			delete(t.entries, id)
			continue
		}
		t.entries[id] = next
		if next.frequency > Leave && trend != 0 {
			t.trends[id] = trend
		}
		if e.uses > 0 {
			// Not from RankFirst alone, or new files would keep the top rank up with no use at all.
			t.top = max(t.top, min(next.frequency, float32(e.uses)))
		}
	}
	if len(t.entries) < before/2 {
		// A map never shrinks by itself.
		t.entries = maps.Collect(maps.All(t.entries))
	}
}

// Read returns what is known of a file.
func (t *Table) Read(id ID) Reading {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries[id]
	return Reading{Frequency: float64(e.frequency), Trend: int(t.trends[id]), Uses: int(e.uses)}
}

// Warm lists the files that are used enough to become hot.
func (t *Table) Warm() (ids []ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id, e := range t.entries {
		if e.frequency > Enter {
			ids = append(ids, id)
		}
	}
	return ids
}

// Len returns how many files the table holds.
func (t *Table) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.entries)
}
