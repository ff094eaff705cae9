package main

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

// farm is an S3 server for each disk, each with a proxy that counts and delays.
type farm struct {
	servers []*s3test.Server
	proxies []*s3test.Proxy

	mu       sync.Mutex
	requests map[string]int // by method
}

func startFarm(t *rig.Trial, latency time.Duration) *farm {
	f := &farm{requests: map[string]int{}}
	for _, dir := range t.DiskDirs() {
		t.Do(func() error {
			server, err := s3test.Launch(dir)
			if err != nil {
				return err
			}
			proxy := s3test.NewProxy(server)
			proxy.SetHook(func(w http.ResponseWriter, r *http.Request, server http.Handler) {
				f.mu.Lock()
				f.requests[r.Method]++
				f.mu.Unlock()
				time.Sleep(latency)
				server.ServeHTTP(w, r)
			})
			t.Cleanup(func() error {
				proxy.Close()
				server.Kill()
				return nil
			})
			f.servers = append(f.servers, server)
			f.proxies = append(f.proxies, proxy)
			return nil
		})
	}
	return f
}

func (f *farm) hosts(proxied bool) (hosts []string) {
	for i, s := range f.servers {
		if proxied {
			hosts = append(hosts, f.proxies[i].Host)
		} else {
			hosts = append(hosts, s.Host)
		}
	}
	return hosts
}

// take returns the requests since the last call.
func (f *farm) take() map[string]int {
	f.mu.Lock()
	defer f.mu.Unlock()
	taken := f.requests
	f.requests = map[string]int{}
	return taken
}

func (f *farm) empty() (err error) {
	for _, s := range f.servers {
		err = errors.Join(err, os.RemoveAll(filepath.Join(s.Dir, "disk")), os.RemoveAll(filepath.Join(s.Dir, "plain")))
	}
	return err
}
