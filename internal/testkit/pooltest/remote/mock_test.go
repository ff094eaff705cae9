package remote_test

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

// store is a bucket in memory.
type store struct {
	mu      sync.Mutex
	objects map[string][]byte
	// bare makes it take only an ETag without quotes in If-Match, as some Ceph RGW versions do.
	bare bool
	// quota, if it is not 0, bounds the bytes below each prefix. overQuota refuses a put that would pass it.
	quota     int
	overQuota s3test.Hook
}

// isolated is done only once, since it takes the keys out of the environment for a moment.
var isolated = sync.OnceValue(s3test.Isolate)

func newStore(t *testing.T) *store {
	if testing.Short() {
		t.Skip("it waits for leases")
	}
	if err := isolated(); err != nil {
		t.Fatal(err)
	}
	return &store{objects: map[string][]byte{}}
}

func (s *store) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	key := strings.TrimPrefix(r.URL.Path, "/pool/")
	old, exists := s.objects[key]
	tag, match := fmt.Sprintf("%x", md5.Sum(old)), r.Header.Get("If-Match")
	if !s.bare {
		match = strings.Trim(match, `"`)
	}
	switch {
	case r.URL.Query().Has("list-type"):
		prefix, last := r.URL.Query().Get("prefix"), ""
		fmt.Fprint(w, "<ListBucketResult><Name>pool</Name>")
		for _, name := range slices.Sorted(maps.Keys(s.objects)) {
			rest, ok := strings.CutPrefix(name, prefix)
			if dir, _, nested := strings.Cut(rest, "/"); ok && (!nested || r.URL.Query().Get("delimiter") == "") {
				fmt.Fprintf(w, "<Contents><Key>%s</Key><Size>%d</Size></Contents>", name, len(s.objects[name]))
			} else if ok && dir != last {
				last = dir
				fmt.Fprintf(w, "<CommonPrefixes><Prefix>%s/</Prefix></CommonPrefixes>", prefix+dir)
			}
		}
		fmt.Fprint(w, "</ListBucketResult>")
	case r.Method == http.MethodPut && (exists && r.Header.Get("If-None-Match") != "" || match != "" && match != tag):
		s3test.Refuse(412, "PreconditionFailed")(w, r, nil)
	case r.Method == http.MethodPut && s.quota > 0 && len(body) > len(old) && s.used(key)+len(body)-len(old) > s.quota:
		s.overQuota(w, r, nil)
	case r.Method == http.MethodPut:
		s.objects[key] = body
	case r.Method == http.MethodDelete:
		delete(s.objects, key)
		w.WriteHeader(http.StatusNoContent)
	case !exists:
		s3test.Refuse(404, "NoSuchKey")(w, r, nil)
	default:
		w.Header().Set("ETag", `"`+tag+`"`)
		http.ServeContent(w, r, "", time.Now(), bytes.NewReader(old))
	}
}

// door is one machine's way to a store.
type door struct {
	url  string
	hook atomic.Pointer[s3test.Hook]
}

func (s *store) door(t *testing.T) *door {
	d := &door{}
	d.set(nil)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if hook := *d.hook.Load(); hook != nil {
			hook(w, r, s)
		} else {
			s.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	d.url = server.URL
	return d
}

func (d *door) set(h s3test.Hook) { d.hook.Store(&h) }

func (d *door) disks(options string, prefixes ...string) (paths []string) {
	for _, prefix := range prefixes {
		paths = append(paths, "s3://pool/"+prefix+"?endpoint="+d.url+"&"+options)
	}
	return paths
}

func mount(t *testing.T, opts pool.Options) (*pooltest.Rig, error) {
	opts.Create, opts.Log, opts.Manual = pool.IfBlank, pooltest.Quiet(), true
	p, err := pool.Open(opts)
	if err != nil {
		return nil, err
	}
	r := &pooltest.Rig{T: t, Pool: p, Jobs: tend.Start(p, tend.Options{Manual: true, RepairDelay: time.Hour})}
	t.Cleanup(r.Abandon)
	return r, nil
}

func mounted(t *testing.T, paths []string) *pooltest.Rig {
	t.Helper()
	r, err := mount(t, pool.Options{Paths: paths})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func save(r *pooltest.Rig, name string) error {
	if err := r.TryWrite(name, []byte(name)); err != nil {
		return err
	}
	return r.Pool.Commit()
}

func on(prefix string, r *http.Request) bool {
	return strings.HasPrefix(r.URL.Path, "/pool/"+prefix+"/") || strings.HasPrefix(r.URL.Query().Get("prefix"), prefix+"/")
}
