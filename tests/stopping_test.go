package tests

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/mounts"
)

func isMounted(dir string) bool {
	m, err := mounts.At(dir)
	return err == nil && !m.Dead()
}

func TestEveryWayToStopLosesNothing(t *testing.T) {
	signal := func(s syscall.Signal) func(*rig) { return func(r *rig) { must(r.t, syscall.Kill(r.pid(), s)) } }
	for name, stop := range map[string]func(*rig){
		"apprfs umount": (*rig).umount,
		"umount":        func(r *rig) { run(r.t, "umount", r.mnt) },
		"fusermount3":   func(r *rig) { run(r.t, "fusermount3", "-u", r.mnt) },
		"SIGINT":        signal(syscall.SIGINT),
		"SIGTERM":       signal(syscall.SIGTERM),
		"SIGTERM with a file open": func(r *rig) {
			openForTest(r.t, r.path("large"), os.O_RDWR)
			signal(syscall.SIGTERM)(r)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 6)
			var stdout, stderr bytes.Buffer
			foreground := exec.Command(binary, r.mountArgs()...)
			foreground.Stdout, foreground.Stderr = &stdout, &stderr
			must(t, foreground.Start())
			eventually(t, "the pool is mounted", func() bool { return isMounted(r.mnt) })
			for round := range uint64(2) {
				small, large, pid := noise(round, 100), noise(round, 3<<20), r.pid()
				r.write("large", large)
				r.write("small", small)
				stop(r)
				signalAndWait(t, pid, 0)
				if _, err := mounts.At(r.mnt); !errors.Is(err, mounts.ErrNotMounted) {
					t.Fatalf("the mount is left: %v", err)
				}
				r.forget()
				r.mount() // the second round stops a background daemon
				r.wantExact("small", small)
				r.wantExact("large", large)
			}
			if err := foreground.Wait(); err != nil || !strings.Contains(stdout.String(), "survive") {
				t.Errorf("the foreground daemon: %v\n%s%s", err, &stdout, &stderr)
			}
		})
	}
}

func TestUmountRefusesABusyMountAndClearsADeadOne(t *testing.T) {
	r := newRig(t, 6).mount()
	f := openForTest(t, r.path("file"), os.O_WRONLY|os.O_CREATE)
	wantOneError(t, try(t, binary, "umount", r.mnt), "in use")
	pwrite(t, f, []byte("text"), 0)
	noErr(t, f.Sync(), f.Close())
	r.kill()
	r.umount()
	bashSays(t, r.mnt, `ls -A`, "")
	r.mount().wantExact("file", []byte("text"))
}

// crashWork is a program that relies on fsync and on rename.
type crashWork struct {
	dir string
	// acknowledged is the last step whose fsync returned.
	acknowledged atomic.Int64
}

const crashRecord = 5000

// crashFile has sizes that ride in the journal, and sizes that need stripes.
func crashFile(step int64) []byte { return noise(uint64(step), 1+int(step*step*7919%(3<<(step%5*5)))) }

func (w *crashWork) step(n int64) error {
	log, err := os.OpenFile(w.dir+"/log", os.O_WRONLY|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	_, err = log.WriteAt(noise(uint64(n), crashRecord), (n-1)*crashRecord)
	if err = errors.Join(err, log.Sync(), log.Close()); err == nil {
		_, err = writeSynced(fmt.Sprint(w.dir, "/", n), crashFile(n))
	}
	if err != nil {
		return err
	}
	w.acknowledged.Store(n)
	// This one is replaced without any fsync.
	if err := os.WriteFile(w.dir+"/next", noise(uint64(n), 200_000), 0o644); err != nil {
		return err
	}
	return os.Rename(w.dir+"/next", w.dir+"/current")
}

func (w *crashWork) check(t *testing.T) {
	last, log := w.acknowledged.Load(), contentOf(t, w.dir+"/log")
	var want []byte
	for n := int64(1); n <= last; n++ {
		wantContent(t, fmt.Sprint(w.dir, "/", n), crashFile(n))
		want = append(want, noise(uint64(n), crashRecord)...)
	}
	want = append(want, noise(uint64(last+1), crashRecord)...)
	wantSameBytes(t, "the log", log, want[:min(len(want), max(len(log), int(last)*crashRecord))])
	if cut, err := os.ReadFile(fmt.Sprint(w.dir, "/", last+1)); !errors.Is(err, unix.ENOENT) && (err != nil || !bytes.HasPrefix(crashFile(last+1), cut)) {
		t.Fatalf("the file that was being written holds other bytes: %v", err)
	}
	if got := contentOf(t, w.dir+"/current"); !bytes.Equal(got, noise(uint64(last), 200_000)) {
		wantSameBytes(t, "the replaced file", got, noise(uint64(last-1), 200_000))
	}
}

func TestKillLoop(t *testing.T) {
	r := newRig(t, 6).mount()
	var all []*crashWork
	for round := range int64(15) {
		w := &crashWork{dir: r.path(fmt.Sprint(round))}
		must(t, os.Mkdir(w.dir, 0o755))
		pid, enough, ended := r.pid(), make(chan struct{}), make(chan error, 1)
		go func() {
			var err error
			for n := int64(1); err == nil; n++ {
				if err = w.step(n); n == 2+round {
					close(enough)
				}
			}
			ended <- err
		}()
		select {
		case <-enough:
		case err := <-ended:
			t.Fatal(err)
		}
		// The work goes on meanwhile, so the kill lands anywhere in it.
		try(t, binary, []string{"settle", "status"}[round%2], r.mnt)
		signalAndWait(t, pid, syscall.SIGKILL)
		<-ended //nolint:errcheck // the error is the kill
		if round%3 == 2 {
			r.mount().kill()
		}
		r.mount()
		w.check(t)
		all = append(all, w)
	}
	run(t, binary, "scrub", r.mnt)
	r.umount()
	r.destroy(0, 3, 4)
	r.mount()
	for _, w := range all {
		w.check(t)
	}
}
