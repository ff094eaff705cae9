package disks_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/apprfs/apprfs/disks"
)

func TestBusyLogHoldsItsBytesAndThenOnlyZeros(t *testing.T) {
	dir := t.TempDir()
	b, err := disks.OpenDir(dir, false)
	if err != nil {
		t.Fatal(err)
	}
	w, err := b.Create("log")
	if err != nil {
		t.Fatal(err)
	}
	var want []byte
	padded := false
	for i := range 100 {
		frame := bytes.Repeat(fmt.Append(nil, i), 900)
		want = append(want, frame...)
		err := errors.Join(w.Write(frame), w.Sync())
		got, unread := os.ReadFile(filepath.Join(dir, "log"))
		if err = errors.Join(err, unread); err != nil || !bytes.Equal(bytes.TrimRight(got, "\x00"), want) || len(got) > len(want)*3/2 {
			t.Fatalf("after %d syncs of %d bytes, the file has %d (error: %v)", i+1, len(want), len(got), err)
		}
		if promised := disks.Allocated(w); promised > int64(len(got)-len(want)) {
			t.Fatalf("%d bytes are said to take no room, but the file has only %d zeros", promised, len(got)-len(want))
		}
		padded = padded || len(got) > len(want)
	}
	err = errors.Join(w.Close(), b.Close())
	got, unread := os.ReadFile(filepath.Join(dir, "log"))
	if err = errors.Join(err, unread); err != nil || !padded || !bytes.Equal(got, want) {
		t.Errorf("closed, it has %d bytes of %d; padded: %v (error: %v)", len(got), len(want), padded, err)
	}
}
