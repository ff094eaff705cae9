package members

import (
	"testing"

	"github.com/apprfs/apprfs/disks"
)

type placed struct {
	disks.Backend
	place disks.Place
}

func (p placed) Place() disks.Place { return p.place }

func TestDisksThatShareAnyDriveAreOneDomain(t *testing.T) {
	want := map[disks.Place]string{
		{Device: "8:1", Domain: "8:0"}:       "8:0+8:16+8:32",
		{Device: "8:32"}:                     "8:0+8:16+8:32",
		{Device: "9:0", Domain: "8:0+8:16"}:  "8:0+8:16+8:32",
		{Device: "9:1", Domain: "8:16+8:32"}: "8:0+8:16+8:32",
		{Device: "8:49", Domain: "8:48"}:     "8:48",
	}
	all := []*disks.Disk{nil}
	for place := range want {
		open := func(string, bool) (disks.Backend, error) { return placed{place: place}, nil }
		d, err := disks.Open(open, place.Device, false, disks.DefaultDeadline)
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, d)
	}
	got := naturalDomains(all)
	for _, d := range all[1:] {
		if got[d] != want[d.Place()] {
			t.Errorf("%+v is in %q", d.Place(), got[d])
		}
	}
}
