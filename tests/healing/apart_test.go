package healing

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/pooltest"
	"github.com/apprfs/apprfs/journal"
)

// pull takes out the disks with the numbers from first to last, and returns a function that puts them back.
func (w *ward) pull(first, last int) (putBack func()) {
	var each []func()
	for i := first; i <= last; i++ {
		each = append(each, w.Rack.Pull(fmt.Sprint("/d", i)))
	}
	return func() {
		for _, back := range each {
			back()
		}
	}
}

// tryToSave reports whether the pool takes a file and promises to keep it.
func (w *ward) tryToSave(name string) bool {
	data := pooltest.Noise(uint64(len(name)), 1000)
	saved := w.Pool.ReadOnly == "" && w.TryWrite(name, data) == nil && w.Pool.Commit() == nil
	if saved {
		w.files[name] = data
	}
	return saved
}

// An enclosure drops out, and later only the enclosure is there, and the state directory is not.
func TestEnclosureThatDropsOutLeavesOneHistory(t *testing.T) {
	for _, size := range [][2]int{{6, 4}, {6, 3}, {5, 3}, {5, 2}, {3, 2}, {2, 1}} {
		for _, when := range []string{"mounted", "unmounted"} {
			count, bays := size[0], size[1]
			t.Run(fmt.Sprint(bays, " of ", count, " while ", when), func(t *testing.T) {
				w := newWard(t, count)
				w.Options.StateRoot = t.TempDir()
				if w.fill(1 << 20); when == "unmounted" {
					w.Close()
				}
				enclosureBack := w.pull(1, bays)
				if when == "unmounted" {
					w.Open()
				}
				first := w.tryToSave("first")
				if s := w.status(); first != (2*bays <= count) || !first && !strings.Contains(s.ReadOnly, "--force") {
					t.Errorf("saved: %v, with %+v", first, s)
				}
				w.Abandon()
				enclosureBack()
				othersBack := w.pull(bays+1, count)
				w.Options.StateRoot = t.TempDir()
				w.Open()
				if second := w.tryToSave("second"); second == first {
					t.Errorf("saved: %v on both sides", first)
				}
				w.Close()
				othersBack()
				w.Open().Settle()
				w.wantWhole()
			})
		}
	}
}

func TestChangesThatWaitedForAnEnclosureAreSavedOnItsReturn(t *testing.T) {
	w := newWard(t, 6).fill(1 << 20)
	putBack := w.pull(1, 4)
	w.put("waiting", pooltest.Noise(7, 1<<20))
	w.wantRefusal(w.Pool.Commit(), "too few to write alone")
	putBack()
	w.Settle()
	w.Reopen()
	w.Settle()
	w.wantWhole()
}

func TestAdviceForDisksWrittenApartKeepsTheirShards(t *testing.T) {
	for _, givenUp := range [][2]int{{1, 4}, {5, 6}} {
		t.Run(fmt.Sprint(givenUp), func(t *testing.T) {
			w := newWard(t, 6).fill(2 << 20)
			w.Close()
			w.Options.Force = true
			for _, away := range [][2]int{{1, 4}, {5, 6}} {
				putBack := w.pull(away[0], away[1])
				w.Open()
				name := fmt.Sprint("without", away)
				if !w.tryToSave(name) {
					t.Fatalf("%+v", w.status())
				} else if away != givenUp {
					delete(w.files, name)
				}
				w.Close()
				putBack()
			}
			err := w.TryOpen()
			if w.wantRefusal(err, "move only the journal directory"); !errors.Is(err, journal.ErrDiverged) {
				t.Fatal(err)
			}
			for i := givenUp[0]; i <= givenUp[1]; i++ {
				for name := range w.Rack.Files(fmt.Sprint("/d", i)) {
					if strings.HasPrefix(name, journal.Dir) {
						w.Rack.Delete(fmt.Sprint("/d", i), name)
					}
				}
			}
			w.Open().Settle()
			w.wantWhole()
		})
	}
}
