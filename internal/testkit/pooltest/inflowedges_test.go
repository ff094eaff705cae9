package pooltest

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

func TestVideoUnderALoweredParityLandsAtThePools(t *testing.T) {
	t.Parallel()
	data := films(t, 4, "a.mkv")["a.mkv"]
	r := New(t, 6, 16<<20).Open()
	for name, content := range map[string][]byte{"film": data, "other": Noise(1, len(data))} {
		r.Must(r.Pool.SetPolicy(pour(r, name, content, 0, 0, nil), 0, "parity=0", 0))
		r.Settle()
		r.Pool.Closed(pour(r, name, content, 0, len(content), nil))
		r.Must(r.Pool.Commit())
		for _, tier := range r.Info(name).Tiers {
			if tier.Parity == 0 {
				t.Errorf("%s is first stored as %+v", name, tier)
			}
		}
	}
}

func TestDisksLostUnderAFlightAreConcealed(t *testing.T) {
	t.Parallel()
	data := films(t, 2, "a.mkv")["a.mkv"]
	// Disks that go before they have their shards are written around, so each try gives them longer.
	for pause := 100 * time.Millisecond; !concealedAfterLoss(t, data, pause); pause *= 2 {
		if pause > 10*time.Second {
			t.Fatal("the video never counts as approximate")
		}
	}
}

func concealedAfterLoss(t *testing.T, data []byte, pause time.Duration) bool {
	r := New(t, 6, 64<<20).Open()
	ino := pour(r, "film", data, 0, len(data), nil)
	r.Pool.Closed(ino)
	slow, committed := make(chan struct{}), make(chan error)
	r.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Disk == "/d6" && call.Op == fakedisk.Sync && strings.HasPrefix(call.Name, stripe.Dir) {
			<-slow
		}
		return nil
	})
	go func() { committed <- r.Pool.Commit() }()
	time.Sleep(pause)
	r.Rack.Pull("/d1")
	r.Rack.Pull("/d2")
	r.Pool.Members.Check()
	r.WantExact("film", data) // from memory
	close(slow)
	r.Must(<-committed)
	if state, _ := r.Pool.State(ino); state != pool.Approximate {
		return false
	}
	if _, err := r.Read("film"); err != nil {
		t.Errorf("it is not concealed: %v", err)
	}
	if err := r.Pool.CheckWritable(ino); !errors.Is(err, pool.ErrConcealed) {
		t.Errorf("opening it for writing gives %v", err)
	}
	return true
}
