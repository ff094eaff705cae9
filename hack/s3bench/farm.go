package main

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

// tally counts requests by their method.
type tally map[string]int

func (t tally) per(units float64) string {
	var parts []string
	for _, method := range slices.Sorted(maps.Keys(t)) {
		if n := float64(t[method]) / units; n >= 0.5 {
			parts = append(parts, fmt.Sprintf("%.0f %s", n, method))
		}
	}
	return strings.Join(parts, ", ")
}

// farm is the servers, each with a proxy that counts and delays.
type farm struct {
	servers []*s3test.Server
	proxies []*s3test.Proxy
	latency time.Duration

	mu       sync.Mutex
	requests tally
}

func newFarm(dirs []string, latency time.Duration) (*farm, error) {
	f := &farm{latency: latency, requests: tally{}}
	for _, dir := range dirs {
		server, err := s3test.Launch(dir)
		if err != nil {
			return f, err
		}
		proxy := s3test.NewProxy(server)
		proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
			f.mu.Lock()
			f.requests[r.Method]++
			f.mu.Unlock()
			time.Sleep(latency)
			server.ServeHTTP(w, r)
		})
		f.servers, f.proxies = append(f.servers, server), append(f.proxies, proxy)
	}
	return f, nil
}

func (f *farm) hosts(proxied bool) (hosts []string) {
	for i, s := range f.servers {
		if hosts = append(hosts, s.Host); proxied {
			hosts[i] = f.proxies[i].Host
		}
	}
	return hosts
}

// take returns the requests since the last call.
func (f *farm) take() (t tally) {
	f.mu.Lock()
	defer f.mu.Unlock()
	t, f.requests = f.requests, tally{}
	return t
}

func (f *farm) stored() (bytes int64, err error) {
	for _, s := range f.servers {
		err = errors.Join(err, filepath.Walk(s.Dir, func(_ string, info fs.FileInfo, err error) error {
			if err == nil && info.Mode().IsRegular() {
				bytes += info.Size()
			}
			return err
		}))
	}
	return bytes, err
}

func (f *farm) empty() (err error) {
	for _, s := range f.servers {
		err = errors.Join(err, os.RemoveAll(filepath.Join(s.Dir, "disk")), os.RemoveAll(filepath.Join(s.Dir, "plain")))
	}
	return err
}

func (f *farm) close() {
	for i, s := range f.servers {
		f.proxies[i].Close()
		s.Kill()
	}
}
