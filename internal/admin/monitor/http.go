package monitor

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/net/netutil"

	"github.com/apprfs/apprfs/internal/admin/control"
)

const (
	// MinToken is the shortest token that is taken.
	MinToken = 16

	requestTime    = 5 * time.Second
	maxHeader      = 16 << 10
	maxConnections = 64
)

// Access says where the HTTP port is and who may use it.
type Access struct {
	// Address is from ParseAddress.
	Address string
	Token   string
	// Hosts are further names by which the port may be reached.
	Hosts []string
}

// ParseAddress reads HOST:PORT, or a bare port on loopback.
func ParseAddress(text string) (string, error) {
	if !strings.Contains(text, ":") {
		text = "127.0.0.1:" + text
	}
	host, port, err := net.SplitHostPort(text)
	if _, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil {
		return "", errors.New("give a port or HOST:PORT, such as 127.0.0.1:9633")
	}
	return net.JoinHostPort(host, port), nil
}

// Check refuses to show file names to a network without a token.
func (a Access) Check() error {
	host, _, _ := net.SplitHostPort(a.Address) // it has been parsed
	if ip, _ := netip.ParseAddr(host); a.Token == "" && host != "localhost" && !ip.IsLoopback() {
		return fmt.Errorf("the status page shows file names, so serving it on %s needs a token; "+
			"give --http-token-file, or an address on 127.0.0.1", a.Address)
	}
	return nil
}

// Port is the HTTP port. Requests wait until Serve.
type Port struct {
	access   Access
	listener net.Listener
	server   *http.Server
}

// Listen binds the port.
func Listen(access Access) (*Port, error) {
	if err := access.Check(); err != nil {
		return nil, err
	}
	// A daemon that was unmounted a moment ago may still have it.
	for deadline := time.Now().Add(2 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		listener, err := net.Listen("tcp", access.Address)
		if err == nil {
			return &Port{access: access, listener: listener}, nil
		} else if !errors.Is(err, syscall.EADDRINUSE) || time.Now().After(deadline) {
			return nil, fmt.Errorf("the status page cannot be served: %w; choose another address with --http", err)
		}
	}
}

// URL is where the page is.
func (p *Port) URL() string { return "http://" + p.listener.Addr().String() + "/" }

// Serve answers requests until Close.
func (p *Port) Serve(w *Watcher) {
	private := http.NewServeMux()
	private.HandleFunc("GET /{$}", w.page)
	private.Handle("GET /page.css", http.FileServerFS(assets))
	private.Handle("GET /page.js", http.FileServerFS(assets))
	private.Handle("GET /metrics", w.metrics())
	all := http.NewServeMux()
	all.HandleFunc("GET /healthz", w.health)
	all.Handle("GET /", p.access.withToken(private))
	p.server = &http.Server{
		Handler: p.access.guard(all), MaxHeaderBytes: maxHeader, ErrorLog: log.New(io.Discard, "", 0),
		ReadTimeout: requestTime, WriteTimeout: 2 * requestTime, IdleTimeout: requestTime,
	}
	go p.server.Serve(netutil.LimitListener(p.listener, maxConnections)) //nolint:errcheck // it ends with Close
}

// Close gives the answers that are under way a moment. It may be called again.
func (p *Port) Close() {
	if p.server != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = errors.Join(p.server.Shutdown(ctx), p.server.Close()) // a browser will ask again
	}
	_ = p.listener.Close() // it is closed already if it served
}

// guard refuses names that are not this machine's: a web site could point its own at the port, and read the page.
func (a Access) guard(next http.Handler) http.Handler {
	bound, _, _ := net.SplitHostPort(a.Address) // it has been parsed
	names := append([]string{"localhost", bound}, a.Hosts...)
	if own, err := os.Hostname(); err == nil {
		names = append(names, own, own+".local")
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy",
			"default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		_, notIP := netip.ParseAddr(host)
		switch named := func(name string) bool { return name != "" && strings.EqualFold(name, strings.TrimSuffix(host, ".")) }; {
		case notIP != nil && !slices.ContainsFunc(names, named):
			http.Error(w, "this host name is not known here; add it with --http-host", http.StatusForbidden)
		case r.ContentLength != 0:
			w.Header().Set("Connection", "close")
			http.Error(w, "this port is read-only, and takes no request body", http.StatusRequestEntityTooLarge)
		default:
			next.ServeHTTP(w, r)
		}
	})
}

func (a Access) withToken(next http.Handler) http.Handler {
	if a.Token == "" {
		return next
	}
	want := sha256.Sum256([]byte(a.Token))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, given, basic := r.BasicAuth()
		if !basic {
			given = strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		}
		if got := sha256.Sum256([]byte(given)); subtle.ConstantTimeCompare(got[:], want[:]) == 0 {
			w.Header().Set("WWW-Authenticate", `Basic realm="apprfs", charset="UTF-8"`)
			http.Error(w, "give the token as the password, with any user name, or as a bearer token", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (w *Watcher) health(out http.ResponseWriter, _ *http.Request) {
	switch s := w.current(); {
	case s == nil:
		http.Error(out, errNoStatus.Error(), http.StatusServiceUnavailable)
	case s.State != control.Healthy:
		http.Error(out, string(s.State), http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(out, s.State)
	}
}
