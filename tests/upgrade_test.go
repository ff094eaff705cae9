package tests

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/control"
)

func (r *rig) wantLabels(format string) {
	r.t.Helper()
	for _, disk := range r.disks {
		if label := string(contentOf(r.t, filepath.Join(disk, "apprfs.label"))); !strings.Contains(label, `"format":`+format) {
			r.t.Errorf("%s has the label %s, not one of format %s", disk, label, format)
		}
	}
}

func TestUpgradeOfAPoolFromTheFirstRelease(t *testing.T) {
	s := unpackSample(t, "rs")
	wantOneError(t, s.tryMount("--video-placement", "home"), "apprfs upgrade")
	putBack := s.pull(2)
	s.mount()
	if out := run(t, binary, "upgrade", "--dry-run", s.mnt); !strings.Contains(out, "from format 1 to format 2") || s.status().Format != 1 {
		t.Fatalf("a dry run says: %s", out)
	}

	var report control.UpgradeReport
	must(t, json.Unmarshal([]byte(run(t, binary, "upgrade", "--json", s.mnt)), &report))
	if report.From != 1 || report.To != 2 || len(report.Settings) == 0 || s.status().Format != 2 {
		t.Fatalf("the upgrade reports %+v", report)
	} else if out := run(t, binary, "upgrade", s.mnt); !strings.Contains(out, "Nothing was changed") {
		t.Errorf("a second upgrade says: %s", out)
	}
	s.umount()
	putBack()
	s.forget()

	s.mount("--video-placement", "home")
	s.settle()
	s.wantLabels("2")
	s.wantCleanScrub()
	now := manifestOf(t, s.mnt)
	wantManifest(t, now, s.holds, asMounted)
	s.umount()
	s.wantReadAs(now)
}
