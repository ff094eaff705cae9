package mover_test

import (
	"errors"
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/mover"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func TestAFileThatChangesMeanwhileIsNotSwapped(t *testing.T) {
	b, data := storetest.New(t), storetest.Noise(1, 100_000)
	steady, first := b.Put("steady", data)
	edited, second := b.Put("edited", data)
	m := mover.New(b.Context(), b.MoverParts())
	b.Must(m.Evacuate([]meta.Stripe{b.Extents(steady)[0].DataIn, b.Extents(edited)[0].DataIn}))
	b.Change(edited, func(tx *meta.Tx, n *meta.Inode) { tx.Map(n, meta.Extent{Len: 10}) })
	b.Must(errors.Join(m.Flush(), b.Commit()))
	b.WantExact(steady, data)
	clear(data[:10])
	b.WantExact(edited, data)
	if b.HasShard(first, 0) || !b.HasShard(second, 0) {
		t.Error("the wrong stripe was freed")
	}
}

func TestOnlyAMoveThatFreesRoomMayUseTheLast(t *testing.T) {
	for class, want := range map[meta.Class]error{storetest.Delta: nil, {Tier: meta.Hot}: stripe.ErrFull} {
		b, data := storetest.New(t), storetest.Noise(1, 100_000)
		ino, _ := b.Put("file", data)
		b.Store.SetReserve(63 << 20) // which leaves half of the workspace
		m := mover.New(b.Context(), b.MoverParts())
		old, err := m.Read(ino, data, 0)
		b.Must(err)
		next := meta.Extent{Len: int64(len(data)), Kind: meta.Plain, Data: m.Append(class, data)}
		m.Then(func(tx *meta.Tx) { mover.Swap(tx, ino, old, next) })
		if err := m.Flush(); !errors.Is(err, want) {
			t.Errorf("a move from cold to %s gives %v", class.Tier, err)
		}
		b.WantExact(ino, data)
	}
}
