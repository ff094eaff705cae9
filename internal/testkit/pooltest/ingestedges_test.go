package pooltest

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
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
		r.Pool.Ingest.Closed(pour(r, name, content, 0, len(content), nil))
		r.Must(r.Pool.Commit())
		for _, tier := range r.Info(name).Tiers {
			if tier.Parity == 0 {
				t.Errorf("%s is first stored as %+v", name, tier)
			}
		}
	}
}

func TestDisksLostUnderAPendingStripeAreConcealed(t *testing.T) {
	t.Parallel()
	data := films(t, 2, "a.mkv")["a.mkv"]
	synctest.Test(t, func(t *testing.T) { wantConcealedAfterLoss(t, data) })
}

func wantConcealedAfterLoss(t *testing.T, data []byte) {
	r := New(t, 6, 64<<20).Open()
	ino := pour(r, "film", data, 0, len(data), nil)
	r.Pool.Ingest.Closed(ino)
	slow, committed := make(chan struct{}), make(chan error)
	r.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Disk == "/d6" && call.Op == fakedisk.Sync && strings.HasPrefix(call.Name, stripe.Dir) {
			<-slow
		}
		return nil
	})
	go func() { committed <- r.Pool.Commit() }()
	synctest.Wait() // disks that went before they had their shards would be written around
	r.Rack.Pull("/d1")
	r.Rack.Pull("/d2")
	r.Pool.Members.Check()
	r.WantExact("film", data) // from memory
	close(slow)
	r.Must(<-committed)
	if state, _ := r.Pool.Files.State(ino); state != content.Approximate {
		t.Fatalf("the video is %s", state)
	}
	if _, err := r.Read("film"); err != nil {
		t.Errorf("it is not concealed: %v", err)
	}
	if err := r.Pool.Playback.CheckWritable(ino); !errors.Is(err, pool.ErrConcealed) {
		t.Errorf("opening it for writing gives %v", err)
	}
}
