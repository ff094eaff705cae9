package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/alert"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/smart"
)

// smartRig has each disk on a loop device, and a smartctl that runs the script answers/DEVICE.
type smartRig struct {
	*rig
	devices []string
}

func newSmartRig(t *testing.T, disks int) smartRig {
	r := smartRig{rig: newRig(t, disks)}
	r.script(`mkdir bin answers; printf '#!/bin/sh\necho "$*" >> %s/asked\nfor last; do :; done\n. %s/answers/${last##*/}\n' $PWD $PWD > bin/smartctl; chmod +x bin/smartctl`)
	for i, disk := range r.disks {
		r.devices = append(r.devices, r.loop(disk+".img"))
		r.ext4(r.devices[i], disk)
		r.answer(i, true, 0)
	}
	return r
}

func (r smartRig) answer(disk int, passed bool, reallocated int) {
	r.answerWith(disk, fmt.Sprintf(`echo '{"model_name": "EXAMPLE <HD80>", "serial_number": "SN-%d", "smart_status": {"passed": %v}, `+
		`"ata_smart_attributes": {"table": [{"id": 5, "name": "Reallocated_Sector_Ct", "raw": {"value": %d}}]}}'; exit 64`, disk, passed, reallocated))
}

func (r smartRig) answerWith(disk int, script string) {
	path := filepath.Join(r.dir, "answers", filepath.Base(r.devices[disk]))
	must(r.t, os.WriteFile(path+".new", []byte(script), 0o644))
	must(r.t, os.Rename(path+".new", path))
}

func (r smartRig) mountAsking(flags ...string) {
	r.t.Helper()
	args := r.mountArgs(append([]string{"-d", "--smart-interval", "100ms"}, flags...)...)
	run(r.t, "env", append([]string{"PATH=" + r.dir + "/bin:" + os.Getenv("PATH"), binary}, args...)...)
}

// awaitDrive keeps the drives at work until one has been asked and is in a state.
func (r smartRig) awaitDrive(disk int, state smart.State) (d control.Disk) {
	r.t.Helper()
	eventually(r.t, "the drive is "+string(state), func() bool {
		r.script("echo > mnt/tick; sync mnt/tick")
		d = r.statusNow().Disks[disk]
		return d.Smart.State == state
	})
	return d
}

func TestDriveHealthReachesTheOwnerAndThePlacement(t *testing.T) {
	t.Parallel()
	in, r := newInbox(t), newSmartRig(t, 4)
	r.answerWith(3, "exec sleep 1000")
	r.mountAsking("--parity", "1", "--alert-webhook", in.URL, "--http", "127.0.0.1:0")
	if d := r.awaitDrive(1, smart.OK); d.Smart.Serial != "SN-1" || d.Smart.Device != r.devices[1] {
		t.Fatalf("the drive is %+v", d.Smart)
	}
	r.answer(1, true, 24)
	r.awaitDrive(1, smart.Warning)
	in.await(t, alert.DriveWarning, r.disks[1])
	r.answer(1, false, 24)
	r.awaitDrive(1, smart.Failing)
	in.await(t, alert.DriveFailing, r.disks[1])

	page, command := r.status().Page, "apprfs disk replace "+r.mnt+" "+r.disks[1]+" NEW"
	for text, wanted := range map[string][]string{
		run(t, binary, "status", r.mnt):                                {"EXAMPLE <HD80>, serial SN-1", "reallocated sectors: 24, up from 0", command},
		run(t, "curl", "-s", page):                                     {"EXAMPLE &lt;HD80&gt;, serial SN-1", "drive failing", command},
		run(t, "curl", "-s", strings.TrimSuffix(page, "/")+"/metrics"): {`serial="SN-1",state="failing"} 1`, `kind="reallocated",model="EXAMPLE <HD80>",serial="SN-1"} 24`},
		r.script("head -1 asked"):                                      {"--json -n standby"},
	} {
		for _, want := range wanted {
			if !strings.Contains(text, want) {
				t.Errorf("%q is not in:\n%s", want, text)
			}
		}
	}

	// The next mount knows before it has asked, and is not held up by the drive that hangs.
	r.umount()
	r.answerWith(1, "exec sleep 1000")
	r.mountAsking("--alert-webhook", in.URL)
	before := len(r.shards(1))
	r.write("new", noise(1, 2<<20))
	r.settle()
	if now := len(r.shards(1)); now > before || len(r.shards(0)) == 0 {
		t.Errorf("the failing drive had %d shards, and has %d", before, now)
	}
	r.umount()
	r.script("rm asked")
	r.mountAsking("--smart", "off")
	r.settle()
	if _, err := os.Stat(r.dir + "/asked"); err == nil || r.status().Disks[0].Smart.State != smart.Unknown {
		t.Error("with --smart off, a drive was asked")
	}
	if told := strings.Count(r.log(), "event=drive-"); told != 2 {
		t.Errorf("the owner was told %d times", told)
	}
}
