package healing

import (
	"strings"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

// losses are the ways in which /d1 comes to lack shards. Each is called early, and returns what does the harm.
var losses = map[string]func(*ward) (harm func()){
	"old copy": func(w *ward) func() { return w.Rack.Snapshot("/d1") },
	"deleted": func(w *ward) func() {
		return func() { w.eachShardOn("/d1", func(name string, _ int64) { w.Rack.Delete("/d1", name) }) }
	},
	"truncated": func(w *ward) func() {
		return func() {
			w.eachShardOn("/d1", func(name string, size int64) { w.Rack.Truncate("/d1", name, size-1) })
		}
	},
}

func (w *ward) eachShardOn(disk string, fn func(name string, size int64)) {
	for name, size := range w.Rack.Files(disk) {
		if strings.HasPrefix(name, stripe.Dir) {
			fn(name, size)
		}
	}
}

func TestLackingShardsAreNoticedWithoutReadingAny(t *testing.T) {
	for name, loss := range losses {
		for _, when := range []string{"unmounted", "away"} {
			t.Run(name+" while "+when, func(t *testing.T) {
				w := newWard(t, 6).fill(1 << 20)
				w.Pool.DB.Drain()
				harm := loss(w)
				w.fill(2 << 20).Settle()
				calls := w.record()
				if when == "unmounted" {
					w.Close()
					harm()
					w.Open()
				} else {
					putBack := w.Rack.Pull("/d1")
					w.until("the disk is missing", func() bool { return w.disk("/d1").State == control.Missing })
					putBack()
					harm()
					w.Pool.Members.Recover(false)
				}
				w.until("the search is over", func() bool { return !w.status().Files.Counting })
				if s := w.status(); s.State != control.Degraded || s.Files.Degraded == 0 || w.weakest() != 2 {
					t.Errorf("%+v", s)
				}
				if read := shardBytes(calls(), fakedisk.Read); read > 0 {
					t.Errorf("%d bytes of shards were read", read)
				}
				w.Settle()
				if d := w.disk("/d1"); d.State != control.DiskOK || d.Errors > 0 || w.events("corruption", "/d1") != 1 {
					t.Errorf("%+v, after %d events", d, w.events("corruption", ""))
				}
				w.wantWhole()
			})
		}
	}
}

func TestLackingShardsAreRebuiltUnaskedAndThenThePoolIsSilent(t *testing.T) {
	simulate(t, 6, func(t *testing.T, w *ward) {
		w.fill(1 << 20).Pool.DB.Drain()
		restore := w.Rack.Snapshot("/d1")
		w.fill(2 << 20).Close()
		restore()
		w.Open()
		time.Sleep(5 * time.Minute)
		calls := w.record()
		for range 6 {
			time.Sleep(10 * time.Minute)
			w.status()
		}
		if made := calls(); len(made) > 0 {
			t.Errorf("an idle hour made %d calls, first %+v", len(made), made[0])
		}
		w.wantWhole()
	})
}

func TestPoolIsNotHealthyUntilItsDisksAreSearched(t *testing.T) {
	simulate(t, 4, func(t *testing.T, w *ward) {
		w.fill(1 << 20).Close()
		listed := make(chan struct{})
		w.Rack.SetHook(func(c fakedisk.Call) error {
			if c.Disk == "/d2" && onShard(c, fakedisk.List) {
				<-listed
			}
			return nil
		})
		w.Open()
		if s := w.status(); s.State != control.Degraded || !strings.Contains(s.Summary, "on 1 disk") {
			t.Errorf("%+v", w.status())
		}
		close(listed)
		w.until("the pool is healthy", func() bool { return w.status().State == control.Healthy })
	})
}
