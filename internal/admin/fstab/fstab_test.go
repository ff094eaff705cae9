package fstab

import (
	"slices"
	"strings"
	"testing"
)

const table = `# LABEL=old /srv/old xfs x-systemd.before=apprfs@media.service 0 0
LABEL=disk1  /srv/disk1  xfs  noatime,nofail,x-systemd.before=apprfs@media.service  0 0
LABEL="my\040disk" /srv/my\040disk/ xfs x-systemd.before=apprfs@media.service
/dev/mapper/a-b	/srv/disk3	ext4	x-systemd.before=apprfs@b.service 0 2
UUID=12-34 /srv/spare xfs noauto,x-systemd.before=apprfs@media.service 0 0
host:/export /srv/far nfs x-systemd.before=apprfs@media.service 0 0
UUID=56-78 /home ext4 defaults 0 2
`

func TestDisks(t *testing.T) {
	want := []Disk{
		{`dev-disk-by\x2dlabel-disk1.device`, "srv-disk1.mount"},
		{`dev-disk-by\x2dlabel-my\x5cx20disk.device`, `srv-my\x20disk.mount`},
		{`dev-mapper-a\x2db.device`, "srv-disk3.mount"},
	}
	if got := Disks(table); !slices.Equal(got, want) {
		t.Fatalf("got %q", got)
	}
}

func FuzzDisks(f *testing.F) {
	f.Add(table)
	f.Fuzz(func(t *testing.T, table string) {
		for _, d := range Disks(table) {
			if strings.ContainsAny(d.Device+d.Mount, "/\x00") {
				t.Fatalf("%q are no names of files", d)
			}
		}
	})
}
