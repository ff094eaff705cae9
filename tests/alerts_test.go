package tests

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/alert"
)

// inbox is a webhook that refuses its first request.
type inbox struct {
	*httptest.Server
	mu      sync.Mutex
	refused bool
	alerts  []alert.Alert
}

func newInbox(t *testing.T) *inbox {
	in := &inbox{}
	in.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		in.mu.Lock()
		defer in.mu.Unlock()
		var a alert.Alert
		if err := json.NewDecoder(req.Body).Decode(&a); err != nil || !in.refused {
			in.refused = true
			w.WriteHeader(http.StatusBadGateway)
			return
		}
		in.alerts = append(in.alerts, a)
	}))
	t.Cleanup(in.Close)
	return in
}

func (in *inbox) await(t *testing.T, kind alert.Kind, disk string) {
	t.Helper()
	eventually(t, "the webhook hears of "+string(kind), func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		return slices.ContainsFunc(in.alerts, func(a alert.Alert) bool { return a.Kind == kind && a.Disk == disk })
	})
}

// count returns how many events of a kind the alerts stand for.
func (in *inbox) count(kind alert.Kind) (events int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, a := range in.alerts {
		if a.Kind == kind {
			events += a.Count
		}
	}
	return events
}

func TestAlertsReportCorruptionRepairAndLoss(t *testing.T) {
	t.Parallel()
	in := newInbox(t)
	r := newRig(t, 3)
	r.disks[1] += " $(touch oops); `touch oops`"
	script := filepath.Join(r.dir, "my alert; script")
	must(t, os.WriteFile(script, []byte("#!/bin/sh\n{ cat; printf '%s|%s\\n' \"$APPRFS_EVENT\" \"$APPRFS_DISK\"; } >>\"$0.out\"\n"), 0o755))
	r.mount("--alert-webhook", in.URL+"/secret", "--alert-command", script, "--repair-delay", "1h")

	out := try(t, binary, "alert", "test", r.mnt)
	if wantFailure(t, out, 1, "502"); strings.Contains(out.stderr, "secret") {
		t.Fatal("the webhook's path is shown: " + out.stderr)
	}
	run(t, binary, "alert", "test", r.mnt)
	in.await(t, alert.Test, "")

	r.write("a", noise(1, 2<<20))
	r.settle()
	flipBit(t, r.shards(0)[0], 5000)
	run(t, binary, "scrub", r.mnt)
	in.await(t, alert.Corruption, r.disks[0])
	in.await(t, alert.ScrubFinished, "")

	r.destroy(1)
	r.status()
	in.await(t, alert.DiskFailed, r.disks[1])
	must(t, os.Mkdir(r.disks[1], 0o755))
	in.await(t, alert.RepairFinished, "")

	r.destroy(0, 2)
	r.status()
	in.await(t, alert.DamagedFiles, "")
	eventually(t, "the command has had the disk's name as data", func() bool {
		got, _ := os.ReadFile(script + ".out") // it may not be there yet
		return strings.Contains(string(got), "}\ndisk-failed|"+r.disks[1]+"\n") && strings.Contains(string(got), `{"event":"damaged-files"`)
	})
}

func TestLowSpaceAlertIsRetriedWhileTheCommandHangs(t *testing.T) {
	t.Parallel()
	in := newInbox(t)
	r := newRig(t, 2)
	for _, disk := range r.disks {
		r.tmpfs(disk, 128<<20)
	}
	script := filepath.Join(r.dir, "hang")
	must(t, os.WriteFile(script, []byte("#!/bin/sh\nsleep 3600\n"), 0o755))
	r.mount("--alert-webhook", in.URL, "--alert-command", script, "--low-space", "80%")
	if r.status().LowSpace {
		t.Fatal("an empty pool is low on space")
	}
	r.write("a", noise(1, 40<<20))
	in.await(t, alert.LowSpace, "")
	r.write("b", noise(2, 1<<20))
	r.settle()
	if s := r.status(); !s.LowSpace || !strings.Contains(s.Next, "nearly full") {
		t.Fatalf("%+v", s)
	}
}
