package tests

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/control"
)

// TestRecoveryGuide runs the commands of docs/recovery.md, step by step, with only the paths changed.
func TestRecoveryGuide(t *testing.T) {
	guide, err := os.ReadFile("../docs/recovery.md")
	must(t, err)
	steps := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(guide), -1)
	r := newRig(t, 6).mount()
	h := stock(t, r)
	backup, rescue := filepath.Join(r.dir, "backup"), filepath.Join(r.dir, "rescue")
	run(t, "cp", "-a", r.mnt, backup)
	r.umount()
	here := strings.NewReplacer("apprfs mount", binary+" mount --sketch off --state-dir "+r.state, "apprfs ", binary+" ",
		"/srv/disk", filepath.Join(r.dir, "d"), "/mnt/pool", r.mnt, "/backup", backup, "/mnt/rescue", rescue)
	done := 0
	step := func(number, status int, says string) {
		t.Helper()
		out := try(t, "bash", "-eo", "pipefail", "-c", here.Replace(steps[number-1][1]))
		if done++; done != number || out.status != status || !strings.Contains(out.stdout, says) {
			t.Fatalf("step %d: %+v", number, out)
		}
	}
	r.destroy(2)
	r.disks = append(r.disks, filepath.Join(r.dir, "d7"))
	step(1, 0, "")
	h.check(r)
	step(2, 3, r.disks[2])
	step(3, 0, "Replaced")
	step(4, 0, "healthy")
	step(5, 0, "")
	r.wantState(control.Healthy)

	r.pull(6)
	step(6, 0, "Removed")
	r.wantState(control.Healthy)
	h.check(r)

	r.pull(0, 1)
	eventually(t, "the disks are missed", func() bool { return r.status().State == control.Damaged })
	step(7, 0, "a.mp4")
	step(8, 0, "")
	h.check(r)
	if left := run(t, binary, "damaged", r.mnt); left != "" {
		t.Fatalf("still damaged: %s", left)
	}
	step(9, 0, "Extracted 3 files")
	if run(t, "diff", "-r", backup, rescue); done != len(steps) {
		t.Errorf("the guide has %d steps, and %d were run", len(steps), done)
	}
}
