package writeback_test

import (
	"bytes"
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/buffer"
	"github.com/apprfs/apprfs/internal/pool/writeback"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

type noScanner struct{}

func (noScanner) Flush(int64)          {}
func (noScanner) EndAll()              {}
func (noScanner) ConcludeAll(*meta.Tx) {}

type rig struct {
	*storetest.Bed
	ledger  *writeback.Ledger
	buffer  *writeback.Buffer
	orphans *writeback.Orphans
	commits *writeback.Committer
}

func newRig(t *testing.T) rig {
	const stripeLimit = 8 << 20
	b := storetest.New(t)
	r := rig{Bed: b, ledger: writeback.NewLedger(b.Store, b.Rules, stripeLimit, func() int64 { return 0 }), orphans: writeback.NewOrphans(nil)}
	r.buffer = writeback.NewBuffer(writeback.BufferParts{
		DB: b.DB, Store: b.Store, Rules: b.Rules, Ledger: r.ledger, Losses: b.Losses, Log: b.Log, StripeLimit: stripeLimit,
		Inspect: func(*meta.Tx, *meta.Inode, buffer.Runs) {},
	})
	r.commits = writeback.NewCommitter(writeback.CommitterParts{
		DB: b.DB, Store: b.Store, Changes: writeback.NewChanges(b.DB), Buffer: r.buffer, Ledger: r.ledger, Orphans: r.orphans,
		Scanner: noScanner{}, Log: b.Log, ChangesLimit: 1 << 20, Deposed: func() error { return nil }, Freed: func(*meta.Tx, meta.Ino) {},
		EvictTrash: func(int64) bool { return false },
	})
	r.commits.SetWritable(true)
	r.commits.MeasureJournal()
	t.Cleanup(r.buffer.Wait)
	return r
}

func (r rig) write(name string, data []byte) meta.Ino {
	if _, ok := r.ledger.Promise(int64(len(data))); !ok {
		r.T.Fatal("no room was promised")
	}
	ino := r.File(name)
	r.Change(ino, func(tx *meta.Tx, n *meta.Inode) {
		n.Size = int64(len(data))
		r.buffer.Write(tx, ino, data, 0)
	})
	return ino
}

func TestACommitPutsLittleInTheJournalAndMoreInAStripe(t *testing.T) {
	r := newRig(t)
	for size, want := range map[int]meta.Kind{1000: meta.Inline, writeback.MaxInlineCommit + 1: meta.Plain} {
		data := storetest.Noise(1, size)
		ino := r.write(strings.Repeat("f", int(want)), data)
		r.Must(r.commits.Commit())
		r.WantExact(ino, data)
		if kind := r.Extents(ino)[0].Kind; kind != want || r.buffer.DirtyBytes(ino) > 0 {
			t.Errorf("%d bytes became an extent of kind %d", size, kind)
		}
	}
	if r.ledger.Space().Free != r.ledger.SpaceFor(storetest.Cold).Free {
		t.Error("room is still promised")
	}
}

func TestAStripeThatCannotBeWrittenWaitsInMemory(t *testing.T) {
	r, data := newRig(t), storetest.Noise(1, 500_000)
	ino := r.write("file", data)
	r.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Op == fakedisk.Create && strings.HasPrefix(call.Name, stripe.Dir) {
			return syscall.ENOSPC
		}
		return nil
	})
	if err := r.commits.Commit(); !errors.Is(err, syscall.ENOSPC) || r.commits.Unsaved() == nil || r.commits.Ready() == nil {
		t.Fatalf("the commit gave %v, and left %v", err, r.commits.Unsaved())
	}
	got := make([]byte, len(data))
	_, err := content.NewReader(r.DB, r.Store, r.Rules, r.buffer, nil).ReadExact(ino, got, 0)
	if err != nil || !bytes.Equal(got, data) || r.buffer.Takes(1, 1<<20) > 0 {
		t.Fatalf("meanwhile the bytes cannot be read (%v), or more are taken", err)
	}
	r.Rack.SetHook(nil)
	r.Must(errors.Join(r.commits.Ready(), r.commits.Unsaved()))
	r.WantExact(ino, data)
}

func TestAnOrphanKeepsItsShardsUntilItIsForgotten(t *testing.T) {
	r := newRig(t)
	ino, rec := r.Put("file", storetest.Noise(1, 1000))
	r.orphans.Hold(ino)
	r.Change(ino, func(tx *meta.Tx, n *meta.Inode) {
		tx.RemoveName(meta.Root, "file", n)
		n.Links = 0
		r.orphans.Add(tx, ino)
	})
	r.Must(r.commits.Reclaim())
	whileHeld := r.HasShard(rec, 0)
	r.orphans.Forget(ino, 1)
	r.Must(r.commits.Reclaim())
	if !whileHeld || r.HasShard(rec, 0) {
		t.Errorf("its shard is there while it is held: %v; and afterwards: %v", whileHeld, r.HasShard(rec, 0))
	}
}

func TestTheGateRefusesOnlyOnceNoMoreRoomCanBeMade(t *testing.T) {
	r := newRig(t)
	gate := writeback.NewGate(r.ledger, r.commits)
	defer gate.Wait()
	all := r.ledger.Space().Free
	r.ledger.Charge(all)
	r.ledger.Expire()
	rounds := 0
	gate.OnShortage(func() bool {
		rounds++
		if rounds == 3 {
			r.ledger.Release(all)
		}
		return rounds < 3
	})
	_, fitting := gate.Admit(all / 2)
	_, tooMuch := gate.Admit(all)
	if fitting != nil || !errors.Is(tooMuch, stripe.ErrFull) {
		t.Errorf("half of the room gives %v, and all of it then %v", fitting, tooMuch)
	}
}
