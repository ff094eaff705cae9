package tests

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// fillDisks takes every byte that is free on the pool's disks, as another program would.
func fillDisks(t testing.TB, disks []string) {
	block := make([]byte, 256<<10)
	for _, disk := range disks {
		f, err := os.OpenFile(disk+"/neighbour", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			t.Error(err)
			return
		}
		for err == nil {
			_, err = f.Write(block)
		}
		noErr(t, f.Close())
	}
}

func TestDeletesAreSavedWhileANeighbourKeepsTheDisksFull(t *testing.T) {
	t.Parallel()
	const files = 30
	r := newSmallPool(t, 16, 16, 16, 16, 16, 16)
	for i := range files {
		_, err := writeSynced(r.path(fmt.Sprint(i)), noise(uint64(i), 500_000))
		must(t, err)
	}
	fillDisks(t, r.disks)
	stop := make(chan struct{})
	var neighbour sync.WaitGroup
	defer neighbour.Wait()
	defer close(stop)
	neighbour.Go(func() {
		for {
			select {
			case <-stop:
				return
			default:
				fillDisks(t, r.disks)
			}
		}
	})
	for i := 1; i < files; i++ {
		must(t, os.Remove(r.path(fmt.Sprint(i))))
		run(t, "sync", r.mnt)
	}
	r.kill()
	r.mount()
	bashSays(t, r.mnt, "ls", "0")
	r.wantExact("0", noise(0, 500_000))
}

func TestDisksWithoutInodes(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6)
	for _, disk := range r.disks {
		r.tmpfs(disk, 200<<20)
		run(t, "mount", "-o", "remount,nr_inodes=40", disk)
	}
	r.mount()
	for round := range 2 {
		var names []string
		for {
			name := r.path(fmt.Sprint(round, "-", len(names)))
			if _, err := writeSynced(name, noise(1, 300_000)); err != nil {
				wantErrno(t, err, unix.ENOSPC)
				break
			}
			names = append(names, name)
		}
		run(t, "sync", r.mnt) // the refusal came before anything was accepted that has no room
		if out := run(t, binary, "status", r.mnt); len(names) < 10 || !strings.Contains(out, "no inodes") || dfAvailable(t, r.mnt) > 0 {
			t.Fatalf("after %d files df shows %d bytes, and status says: %s", len(names), dfAvailable(t, r.mnt), out)
		}
		bash(t, r.mnt, "rm *")
		r.remount()
		bashSays(t, r.mnt, "ls | wc -l", "0")
	}
}
