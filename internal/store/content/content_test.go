package content_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

// dirty is a write buffer that holds the same runs of every file.
type dirty struct {
	storetest.NoMemory
	runs buffer.Runs
}

func (d dirty) Runs(_ meta.Ino, from, to int64) buffer.Runs { return d.runs.Within(from, to) }

func TestDirtyBytesLieOverExtentsAndHoles(t *testing.T) {
	b, stored := storetest.New(t), storetest.Noise(1, 1000)
	ino, _ := b.Put("file", stored)
	b.Change(ino, func(_ *meta.Tx, n *meta.Inode) { n.Size = 1500 })
	memory := dirty{runs: buffer.Runs{{Off: 10, Data: []byte("over")}, {Off: 1200, Data: []byte("beyond")}}}
	want := slices.Concat(stored, make([]byte, 500))
	for _, r := range memory.runs {
		copy(want[r.Off:], r.Data)
	}
	reader := content.NewReader(b.DB, b.Store, b.Rules, memory, nil)
	for _, off := range []int{0, 12, 999, 1203, 1500} {
		got := bytes.Repeat([]byte{0xff}, 2000)
		if n, err := reader.ReadExact(ino, got, int64(off)); err != nil || !bytes.Equal(got[:n], want[off:]) {
			t.Errorf("from %d: %d bytes, %v", off, n, err)
		}
	}
}

func TestStateFollowsTheDisks(t *testing.T) {
	b := storetest.New(t)
	ino, rec := b.Put("file", storetest.Noise(1, 100_000))
	for lost, want := range []content.State{content.Exact, content.Degraded, content.Degraded, content.Degraded, content.Lost} {
		b.Lose(rec, lost)
		state, err := b.Files.State(ino)
		b.Must(err)
		_, unread := b.Files.ReadExact(ino, make([]byte, 100_000), 0)
		if state != want || errors.Is(unread, stripe.ErrLost) != want.Damaged() {
			t.Errorf("with %d disks lost the file is %s, and reading gives %v", lost, state, unread)
		}
	}
}

func TestAWatchTellsAnAppendFromAnEdit(t *testing.T) {
	b := storetest.New(t)
	ino, _ := b.Put("file", make([]byte, 1000))
	watches := content.NewWatches(storetest.NoMemory{})
	var w *content.Watch
	b.Change(ino, func(tx *meta.Tx, n *meta.Inode) { w = watches.Start(tx, n) })
	watches.Changed(ino, 1000)
	afterAppend := w.Intact()
	watches.Changed(ino, 999)
	if !afterAppend || w.Intact() {
		t.Errorf("intact after an append: %v; after an edit: %v", afterAppend, w.Intact())
	}
}
