package alert

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sirupsen/logrus"
)

// recorder is a sink that fails for a while, and notes when it took what.
type recorder struct {
	began   time.Time
	downFor time.Duration
	mu      sync.Mutex
	got     []string
}

func (r *recorder) sink(_ context.Context, a Alert) error {
	if time.Since(r.began) < r.downFor {
		return errors.New("down")
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.got = append(r.got, fmt.Sprintf("%v %s %s x%d", time.Since(r.began), a.Kind, a.Disk, a.Count))
	return nil
}

func (r *recorder) want(t *testing.T, want ...string) {
	t.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.got, want) {
		t.Fatalf("got %q, want %q", r.got, want)
	}
}

func start(sinks ...Sink) *Sender {
	log := logrus.New()
	log.SetOutput(io.Discard)
	return Start(Origin{}, sinks, DefaultInterval, log)
}

func TestLikeEventsAreMergedAndOthersAreNotHeldUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &recorder{began: time.Now()}
		hung := func(ctx context.Context, _ Alert) error { <-ctx.Done(); return ctx.Err() }
		s := start(hung, r.sink)
		for range 100 {
			s.Send(Event{Kind: Corruption, Disk: "a"})
			time.Sleep(time.Second)
		}
		s.Send(Event{Kind: Corruption, Disk: "b"})
		time.Sleep(time.Second)
		s.Send(Event{Kind: DiskFailed, Disk: "a"})
		time.Sleep(time.Hour)
		r.want(t, "0s corruption a x1", "1m40s corruption b x1", "1m41s disk-failed a x1", "15m0s corruption a x99")
		stopping := time.Now()
		if s.Stop(); time.Since(stopping) > lastChance {
			t.Fatalf("a hung sink held up stopping for %v", time.Since(stopping))
		}
	})
}

func TestFailuresAreRetriedForADay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		brief, long := &recorder{began: time.Now(), downFor: time.Minute}, &recorder{began: time.Now(), downFor: 25 * time.Hour}
		s := start(brief.sink, long.sink)
		s.Send(Event{Kind: LowSpace})
		time.Sleep(1500 * time.Millisecond)
		s.Send(Event{Kind: LowSpace})
		time.Sleep(48 * time.Hour)
		s.Stop()
		brief.want(t, "1m3s low-space  x2")
		long.want(t)
	})
}

func TestStoppingSendsWhatIsHeldBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &recorder{began: time.Now()}
		s := start(r.sink)
		for range 2 {
			s.Send(Event{Kind: DamagedFiles})
			time.Sleep(time.Second)
		}
		s.Stop()
		r.want(t, "0s damaged-files  x1", "2s damaged-files  x1")
	})
}

func TestARedirectIsNoDelivery(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path != "/login" {
			http.Redirect(w, req, "/login", http.StatusFound)
		}
	}))
	defer server.Close()
	sink, err := Webhook(server.URL)
	if err != nil || sink(t.Context(), Alert{}) == nil {
		t.Fatalf("it counted as delivered, or: %v", err)
	}
}
