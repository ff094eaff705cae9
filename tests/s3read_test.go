package tests

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

func TestReadsPreferLocalShardsAndTakeRemoteOnesWhole(t *testing.T) {
	t.Parallel()
	proxy := s3test.Before(t, s3test.New(t))
	var requests, whole atomic.Int64
	proxy.SetHook(func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		if req.Method == http.MethodGet && strings.Contains(req.URL.Path, "/shards/") {
			if requests.Add(1); req.Header.Get("Range") == fmt.Sprint("bytes=0-", 4<<20+4095) {
				whole.Add(1)
			}
		}
		server.ServeHTTP(w, req)
	})
	r, data := newRig(t, 0), noise(1, 40<<20)
	r.disks = []string{proxy.Disk("d")}
	must(t, r.mount().tryDurably("f", data))
	r.remount("--read-only")
	if r.wantExact("f", data); whole.Load() < 5 {
		t.Errorf("of %d requests, %d were for a whole shard", requests.Load(), whole.Load())
	}
	r.remount()
	for _, name := range []string{"d1", "d2"} {
		r.disks = append(r.disks, filepath.Join(r.dir, name))
		run(t, binary, "disk", "add", r.mnt, r.disks[len(r.disks)-1])
	}
	r.remount("--parity", "2")
	r.settle()
	r.umount()
	r.pull(1)
	r.mount("--read-only")
	requests.Store(0)
	if r.wantExact("f", data); requests.Load() > 0 {
		t.Errorf("%d requests went to the store, though a local disk had the same", requests.Load())
	}
}
