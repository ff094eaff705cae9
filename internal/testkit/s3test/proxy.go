package s3test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"sync/atomic"
	"testing"

	"github.com/minio/minio-go/v7/pkg/signer"
)

// Hook answers a request, with the help of the real server or without.
type Hook func(w http.ResponseWriter, r *http.Request, server http.Handler)

// Proxy stands before a server.
type Proxy struct {
	Host  string
	hook  atomic.Pointer[Hook]
	front *httptest.Server
}

// NewProxy passes every request on until it is given a hook.
func NewProxy(s *Server) *Proxy {
	forward := &httputil.ReverseProxy{
		// The Host header stays, as it is signed.
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", s.Host },
		Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true},
		ErrorLog:  log.New(io.Discard, "", 0),
	}
	p := &Proxy{}
	p.SetHook(nil)
	p.front = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hook := *p.hook.Load(); hook != nil {
			hook(w, r, forward)
		} else {
			forward.ServeHTTP(w, r)
		}
	}))
	p.Host = p.front.Listener.Addr().String()
	return p
}

// Before is NewProxy for the length of a test.
func Before(t testing.TB, s *Server) *Proxy {
	p := NewProxy(s)
	t.Cleanup(p.Close)
	return p
}

// Close cuts off the requests under way.
func (p *Proxy) Close() {
	p.SetHook(nil)
	p.front.CloseClientConnections()
	p.front.Close()
}

// SetHook replaces the hook; nil removes it.
func (p *Proxy) SetHook(h Hook) { p.hook.Store(&h) }

// Disk is Server.Disk, through the proxy.
func (p *Proxy) Disk(prefix string, options ...string) string {
	return address(p.Host, prefix, options)
}

// Refuse answers with one of S3's errors.
func Refuse(status int, code string) Hook {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_, _ = io.Copy(io.Discard, r.Body) // the client may have gone
		w.Header().Set("Content-Type", "application/xml")
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code><Message>refused %s</Message></Error>", code, r.Header.Get("Authorization"))
	}
}

// Hang takes a request and never answers.
func Hang(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body) // only then does the server notice that the client has gone
	<-r.Context().Done()
}

// Drop closes the connection, and passes nothing on.
func Drop(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }

// LoseReply has the request carried out, and closes the connection.
func LoseReply(_ http.ResponseWriter, r *http.Request, server http.Handler) {
	server.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

// CutOff closes the connection halfway through the reply's body.
func CutOff(w http.ResponseWriter, r *http.Request, server http.Handler) {
	reply := httptest.NewRecorder()
	server.ServeHTTP(reply, r)
	for name, values := range reply.Header() {
		w.Header()[name] = values
	}
	w.WriteHeader(reply.Code)
	_, _ = w.Write(reply.Body.Bytes()[:reply.Body.Len()/2]) // the client may have gone
	w.(http.Flusher).Flush()
	panic(http.ErrAbortHandler)
}

// Twice lets every request meet the fault twice, and succeed at its third attempt.
func Twice(fault Hook) (h Hook, faults *atomic.Int64) {
	faults = new(atomic.Int64)
	attempts := make(chan map[string]int, 1)
	attempts <- map[string]int{}
	return func(w http.ResponseWriter, r *http.Request, server http.Handler) {
		seen, request := <-attempts, r.Method+r.URL.String()
		seen[request]++
		passes := seen[request]%3 == 0
		if attempts <- seen; passes {
			server.ServeHTTP(w, r)
		} else {
			faults.Add(1)
			fault(w, r, server)
		}
	}, faults
}

// SignAgain makes a request whose headers a hook has changed fit for the server.
func SignAgain(r *http.Request) {
	r.Header.Del("Authorization")
	r.Header.Del("Content-Length")
	r.Header = signer.SignV4(*r, AccessKey, SecretKey, "", "us-east-1").Header
}
