package nfs

import (
	"strings"
	"testing"
)

func TestExports(t *testing.T) {
	for table, want := range map[string]bool{
		"/mnt/my\\040pool\t*(rw,fsid=1)\n":                    true,
		"/srv\t*(ro)\n/mnt/my\\040pool/films\t10.0.0.1(rw)\n": true,
		"/mnt\t*(rw,crossmnt)\n":                              true,
		"/mnt\t*(rw,nocrossmnt)\n":                            false,
		"/mnt/my\\040pool2\t*(rw,crossmnt)\n":                 false,
		"":                                                    false,
	} {
		if got := exports(table, "/mnt/my pool"); got != want {
			t.Errorf("%q: got %v", table, got)
		}
	}
}

func FuzzExports(f *testing.F) {
	f.Add("/mnt\\04\t*(crossmnt\n/mnt/pool *")
	f.Fuzz(func(t *testing.T, table string) {
		if exports(table, "/mnt/pool") && !strings.ContainsAny(table, `/\`) {
			t.Fatalf("%q exports the pool", table)
		}
	})
}
