package restored

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/store/meta"
)

func TestACopyGivesWayOnlyToAVideoThatWasOpenedLater(t *testing.T) {
	const size, watched, unwatched, next = 600, 1, 2, 3
	state := t.TempDir()
	var c cache
	c.load(state, 1000)
	keep := func(ino meta.Ino) error {
		if err := os.MkdirAll(c.dir, 0o700); err != nil {
			t.Fatal(err)
		}
		f, err := os.CreateTemp(c.dir, "partial-")
		if err != nil {
			t.Fatal(err)
		}
		defer discard(f)
		return errors.Join(f.Truncate(size), c.keep(ino, 0, f))
	}
	c.opened[0][watched] = time.Now()
	c.opened[0][next] = time.Now().Add(time.Second)
	if a, b, later := keep(watched), keep(unwatched), keep(next); a != nil || !errors.Is(b, errCacheFull) || later != nil {
		t.Fatalf("got %v, %v and %v", a, b, later)
	}
	var reloaded cache
	reloaded.load(state, 1000)
	if len(reloaded.copies) != 1 || reloaded.copies[next] == nil {
		t.Errorf("the next mount finds %v", reloaded.copies)
	}
}
