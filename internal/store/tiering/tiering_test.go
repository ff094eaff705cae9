package tiering_test

import (
	"slices"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/policy"
	"github.com/apprfs/apprfs/internal/store/tiering"
	"github.com/apprfs/apprfs/internal/testkit/storetest"
)

func setPolicy(b *storetest.Bed, q *tiering.Queue, ino meta.Ino, text string) {
	wanted, err := policy.Parse(text)
	b.Must(err)
	b.Change(ino, func(tx *meta.Tx, n *meta.Inode) { q.SetPolicy(tx, n, policy.Root, &wanted) })
}

func TestNewBytesNeverLandBelowThePoolsParity(t *testing.T) {
	for text, want := range map[string]struct{ landing, final int }{"parity=1": {3, 1}, "parity=4": {4, 4}} {
		b := storetest.New(t)
		dir := b.Make(meta.Root, "dir", syscall.S_IFDIR|0o755)
		setPolicy(b, tiering.NewQueue(b.Rules), dir, text)
		b.Change(b.Make(dir, "file", syscall.S_IFREG), func(tx *meta.Tx, n *meta.Inode) {
			target := b.Rules.Target(tx, n)
			landing, final := b.Rules.Tolerance(b.Rules.Landing(target)), b.Rules.Tolerance(b.Rules.Class(target, meta.Cold))
			if landing != want.landing || final != want.final {
				t.Errorf("under %s bytes land at parity %d and end at %d", text, landing, final)
			}
		})
	}
}

func TestAChangeOfPolicyQueuesOnlyTheFilesThatMustMove(t *testing.T) {
	b := storetest.New(t)
	q := tiering.NewQueue(b.Rules)
	stored, _ := b.Put("stored", storetest.Noise(1, 1000))
	b.File("empty")
	setPolicy(b, q, meta.Root, "parity=4")
	var urgent []meta.Ino
	for q.Busy() {
		b.Update(func(tx *meta.Tx) { q.NextUrgent(tx, func(files []meta.Ino) { urgent = append(urgent, files...) }) })
	}
	b.Change(stored, func(tx *meta.Tx, n *meta.Inode) {
		if _, queued := tx.Job(stored); !queued || !slices.Equal(urgent, []meta.Ino{stored}) || !b.Rules.Underprotected(tx, n) {
			t.Errorf("queued: %v; urgent: %v", queued, urgent)
		}
	})
}
