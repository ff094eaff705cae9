package healing

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/apprfs/apprfs/coder"
	"github.com/apprfs/apprfs/internal/tend/repair"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

func TestDiskThatKeepsRelapsingRunsOutItsDelay(t *testing.T) {
	simulate(t, 8, func(t *testing.T, w *ward) {
		w.fill(2 << 20)
		w.Rack.SetHook(func(c fakedisk.Call) error {
			if c.Disk == "/d3" && c.Op == fakedisk.Write && !strings.Contains(c.Name, "label") {
				return syscall.EIO // it passes every trial, and fails all real work
			}
			return nil
		})
		w.put("noticed", []byte("by a commit"))
		w.Must(w.Pool.Commit())
		time.Sleep(repair.DefaultDelay + 3*time.Minute)
		w.Rack.Pull("/d3")
		if w.status(); w.weakest() != 3 {
			t.Fatalf("protection was not restored: %+v", w.status())
		}
	})
}

func TestReplacementWithoutRoomIsEnrolledOnce(t *testing.T) {
	simulate(t, 6, func(t *testing.T, w *ward) {
		w.fill(1 << 20)
		w.Rack.Insert("/d3", 0)
		if time.Sleep(5 * time.Minute); len(w.Pool.Members.All()) != 7 {
			t.Fatalf("the pool has had %d members", len(w.Pool.Members.All()))
		}
		w.Rack.Resize("/d3", wardDisk)
		time.Sleep(time.Minute)
		w.wantWhole()
	})
}

func TestReplacementInALayoutGetsOnlyItsOwnShards(t *testing.T) {
	w := newWard(t, 10)
	w.Options.Wish.Layout, w.Options.Wish.Groups = new(coder.Even), new(2)
	w.fill(4 << 20).Settle()
	w.Rack.Insert("/d2", wardDisk)
	calls := w.record()
	w.Settle()
	for _, c := range calls() {
		if onShard(c, fakedisk.Write) && c.Disk != "/d2" {
			t.Fatalf("repair also wrote %+v", c)
		}
	}
	w.wantWhole()
}
