package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/control"
)

func TestASecondWriterIsRefusedAndAKilledOneIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	r, servers := remoteRig(t, 2, "lease=12s", "capacity=16MiB") // small, so that checkpoints come soon
	must(t, r.mount().tryDurably("a", noise(1, 1<<20)))
	other := r.elsewhere()
	if out := other.tryMount(); out.status != 1 || !strings.Contains(out.stderr, "already mounted") {
		t.Fatalf("the second mount: exit status %d\n%s", out.status, out.stderr)
	}
	other.mount("--read-only").wantExact("a", noise(1, 1<<20))
	other.umount()
	must(t, r.tryDurably("b", []byte("still the writer")))
	r.umount()

	// Waiting out this lease would take longer than any command is given.
	for i := range r.disks {
		r.disks[i] = strings.Replace(r.disks[i], "lease=12s", "lease=10m", 1)
	}
	r.mount()
	for i := range 40 {
		must(t, r.tryDurably(fmt.Sprint("f", i), noise(uint64(i), 9000)))
	}
	eventually(t, "there is a checkpoint", func() bool {
		found, _ := filepath.Glob(filepath.Join(servers[0].Dir, "media/disk/journal/*.checkpoint.*")) // the pattern is valid
		return len(found) > 0
	})
	r.kill()
	r.mount()
	for i := range 40 {
		r.wantExact(fmt.Sprint("f", i), noise(uint64(i), 9000))
	}
	r.wantState(control.Healthy)
}

func TestAWriterThatIsPausedPastItsLeaseStops(t *testing.T) {
	t.Parallel()
	r, _ := remoteRig(t, 3, "lease=1s")
	must(t, r.mount().tryDurably("promised", noise(1, 1<<20)))
	other, pid := r.elsewhere(), r.pid()
	var err error
	must(t, syscall.Kill(pid, syscall.SIGSTOP))
	out := other.tryMount()
	if out.status == 0 {
		err = other.tryDurably("new", noise(2, 2<<20))
	}
	must(t, syscall.Kill(pid, syscall.SIGCONT))
	if must(t, err); out.status != 0 {
		t.Fatal(out.stderr)
	}

	if r.tryDurably("late", noise(3, 1<<20)) == nil {
		t.Error("the old writer acknowledged an fsync")
	}
	_ = os.Remove(r.path("promised")) // whether it is refused at once or not, it must have no effect
	try(t, binary, "settle", r.mnt)
	if s := r.status(); !strings.Contains(s.ReadOnly, "another writer has taken over") || s.State == control.Healthy {
		t.Errorf("%+v", s)
	}
	try(t, binary, "umount", r.mnt)

	must(t, other.tryDurably("newer", []byte("x")))
	other.umount()
	other.forget()
	other.mount().wantExact("promised", noise(1, 1<<20))
	other.wantExact("new", noise(2, 2<<20))
	if late, _ := os.ReadFile(other.path("late")); len(late) > 0 {
		t.Error("the old writer's data is in the pool")
	}
	run(t, binary, "scrub", other.mnt)
}

func TestAWriterCutOffFromMostStoresWaitsForThem(t *testing.T) {
	t.Parallel()
	r, servers := remoteRig(t, 3)
	must(t, r.mount().tryDurably("before", noise(1, 1<<20)))
	servers[0].Kill()
	servers[1].Kill()
	if r.tryDurably("during", []byte("kept in memory")) == nil {
		t.Fatal("an fsync was acknowledged by a minority")
	} else if s := r.status(); !strings.Contains(s.ReadOnly, "2 of 3 disks are remote and out of reach") {
		t.Errorf("%+v", s)
	}
	servers[2].Kill()
	r.awaitMissing(3)
	for _, s := range servers {
		must(t, s.Start())
	}
	r.awaitMissing(0)
	eventually(t, "the stores are caught up", func() bool { return r.tryDurably("after", noise(2, 1<<20)) == nil })
	r.settle()
	r.wantState(control.Healthy)
	r.umount()
	r.forget()
	r.mount().wantExact("during", []byte("kept in memory"))
	must(t, r.tryDurably("last", nil))
	r.umount()

	// This machine wrote last, but cannot know that it did.
	servers[0].Kill()
	servers[1].Kill()
	lease := filepath.Join(servers[2].Dir, "media/disk/apprfs.lease")
	if s := r.mount().status(); !strings.Contains(s.ReadOnly, "only 1 of 3") || !strings.Contains(objectsIn(t, lease)[lease], `"released":true`) {
		t.Errorf("%+v", s)
	}
	r.remount("--force")
	must(t, r.tryDurably("forced", []byte("x")))
}
