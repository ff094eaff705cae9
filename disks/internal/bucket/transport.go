package bucket

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

var (
	errStalled = errors.New("the server has stopped answering")
	errNotS3   = errors.New("the reply is not from an S3 server; check the endpoint")
)

// transport ends a request that makes no progress, however long one that does may take, and all of them when
// life ends.
type transport struct {
	inner *http.Transport
	life  context.Context
	stall time.Duration
	// skew is how far the server's clock was ahead of ours, and pause how long it last asked us to wait.
	skew, pause atomic.Int64
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(t.life)
	watch := time.AfterFunc(t.stall, func() { cancel(errStalled) })
	moved, end := func() { watch.Reset(t.stall) }, func() { watch.Stop(); cancel(nil) }
	req = req.WithContext(ctx)
	if req.Body != nil {
		req.Body = &watched{req.Body, ctx, moved, func() {}}
	}
	resp, err := t.inner.RoundTrip(req)
	if err != nil {
		defer end()
		return nil, causeOf(ctx, err)
	}
	moved()
	resp.Body = &watched{resp.Body, ctx, moved, end}
	if at, err := http.ParseTime(resp.Header.Get("Date")); err == nil {
		t.skew.Store(int64(time.Until(at)))
	}
	if resp.StatusCode >= http.StatusTooManyRequests {
		pause, _ := time.ParseDuration(resp.Header.Get("Retry-After") + "s") // without it, we choose
		t.pause.Store(int64(pause))
	}
	// minio-go takes any 404 for a missing key, even that of a proxy whose store is away.
	if resp.StatusCode == http.StatusNotFound && req.Method == http.MethodGet && !strings.Contains(resp.Header.Get("Content-Type"), "xml") {
		return nil, errors.Join(errNotS3, resp.Body.Close())
	}
	return resp, nil
}

func causeOf(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// watched is a body whose reading counts as progress.
type watched struct {
	io.ReadCloser
	ctx        context.Context
	moved, end func()
}

func (w *watched) Read(p []byte) (int, error) {
	n, err := w.ReadCloser.Read(p)
	if err == nil {
		w.moved()
	} else if !errors.Is(err, io.EOF) {
		err = fmt.Errorf("the body was cut off: %w", causeOf(w.ctx, err))
	}
	return n, err
}

func (w *watched) Close() error {
	defer w.end()
	return w.ReadCloser.Close()
}

// upload reads parts in turn. It can be withdrawn, since net/http may go on reading after a request has failed.
type upload struct {
	mu    sync.Mutex
	parts [][]byte
	at    int
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for len(u.parts) > 0 && u.at == len(u.parts[0]) {
		u.parts = u.parts[1:]
		u.at = 0
	}
	if len(u.parts) == 0 {
		return 0, io.EOF
	}
	n := copy(p, u.parts[0][u.at:])
	u.at += n
	return n, nil
}

func (u *upload) withdraw() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.parts = nil
}
