package formatreader

import (
	"cmp"
	"fmt"
	"slices"
)

const maxEpochs = 1024

type totals struct{ count, sum uint64 }

func (r *record) totals() totals { return totals{r.number(), r.number()} }

// file is a file of the journal, up to a length.
type file struct {
	era, id, number uint64
	checkpoint      bool
	length          int64
}

func (r *record) file() file { return file{r.number(), r.number(), r.number(), r.flag(), r.size()} }

func (f file) name() string {
	name := fmt.Sprintf("%08x-%012x-%016x", f.era, f.number, f.id)
	if f.checkpoint {
		return name + ".checkpoint"
	}
	return name + ".log"
}

func (f file) compare(g file) int {
	return cmp.Or(cmp.Compare(f.era, g.era), cmp.Compare(f.number, g.number), cmp.Compare(f.id, g.id), cmp.Compare(f.length, g.length))
}

type epoch struct {
	era, id uint64
	forced  bool
	after   file
}

type head struct {
	totals    totals
	lastWrite file
	epochs    []epoch
	files     []file
}

func parseHead(payload []byte) (head, error) {
	r := record{rest: payload}
	h := head{totals: r.totals(), lastWrite: r.file()}
	for range r.count() {
		e := epoch{era: r.number(), id: r.number(), forced: r.flag()}
		if e.forced {
			e.after = r.file()
		}
		h.epochs = append(h.epochs, e)
	}
	for range r.count() {
		h.files = append(h.files, r.file())
	}
	return h, r.end()
}

// accountsFor reports whether the head's journal has all that was promised up to another's last write.
func (h head) accountsFor(w file) bool {
	i := slices.IndexFunc(h.epochs, func(e epoch) bool { return e.era == w.era && e.id == w.id })
	if i < 0 {
		return w == file{} || len(h.epochs) == maxEpochs && w.era < h.epochs[0].era
	}
	return i+1 == len(h.epochs) || !h.epochs[i+1].forced || w.compare(h.epochs[i+1].after) <= 0
}
