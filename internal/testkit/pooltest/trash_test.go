package pooltest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/trash"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/store/stripe"
	"github.com/apprfs/apprfs/internal/tend/purge"
	"github.com/apprfs/apprfs/internal/testkit/fakedisk"
)

func withTrash(spareParity pool.Switch) pool.Settings {
	return pool.Settings{SpareParity: spareParity, Trash: pool.On, TrashTime: time.Hour}
}

// deleted lists the trash, oldest first.
func deleted(r *Rig) (all []trash.Item) {
	r.T.Helper()
	for from := meta.TrashSerial(0); ; {
		items, next, err := r.Pool.Trash.List(from, time.Now())
		r.Must(err)
		all = append(all, items...)
		if next == 0 {
			return all
		}
		from = next
	}
}

func deletedPaths(r *Rig) (paths []string) {
	for _, item := range deleted(r) {
		paths = append(paths, item.Path)
	}
	return paths
}

// bringBack restores a file whose directory exists.
func bringBack(r *Rig, item trash.Item) error {
	dir := r.Ino(path.Dir(item.Path))
	offer, err := r.Pool.Offers.Make(item.ID, dir)
	if err != nil {
		return err
	}
	return r.Pool.TakeOffer(dir, offer.Ticket, path.Base(item.Path))
}

func TestTheTrashGivesWayOldestFirstAndCostsNoRoom(t *testing.T) {
	t.Parallel()
	r := newFullRigWith(t, withTrash(pool.Off))
	empty := r.status().FreeBytes
	r.fillUp(1 << 20)
	r.sync()
	fitted, was := len(r.files), files{}
	for _, name := range r.names() {
		was[name] = r.files[name]
		r.delete(name)
	}
	r.sync()
	order := deletedPaths(r.Rig)
	if s := r.status(); len(order) != fitted || s.FreeBytes < empty*95/100 || s.FreeBytes > empty*102/100 || s.SpareBytes < s.FreeBytes*9/10 {
		t.Fatalf("%d of %d files are kept; %d of %d bytes are free, %d of them spare", len(order), fitted, s.FreeBytes, empty, s.SpareBytes)
	}
	for range fitted / 2 {
		r.mustAdd(1 << 20)
	}
	left := deleted(r.Rig)
	if got := deletedPaths(r.Rig); len(got) < fitted/4 || !slices.Equal(got, order[len(order)-len(got):]) {
		t.Fatalf("of %q, these are left: %q", order, got)
	}
	r.Must(bringBack(r.Rig, left[0]))
	r.files[left[0].Path] = was[left[0].Path]
	delete(r.deleted, left[0].Path)
	r.fillUp(1 << 20)
	if len(r.files) < fitted-1 || len(deleted(r.Rig)) > 0 {
		t.Fatalf("a write was refused after %d files of %d, with %q in the trash", len(r.files), fitted, deletedPaths(r.Rig))
	}
	r.remount()
}

func TestTheTrashGivesWayBeforeSpareParity(t *testing.T) {
	t.Parallel()
	l := newLibraryWith(t, func(o *pool.Options) { o.Settings = withTrash(pool.On) }, equalDisks(6, 16<<20)...)
	l.fillTo(0.5)
	for range 3 {
		for _, name := range l.names()[:len(l.files)/2] {
			l.delete(name)
		}
		l.fillTo(0.5)
		l.wantLevel(3)
	}
	if len(deleted(l.Rig)) == 0 || l.alerts() > 0 {
		t.Errorf("the trash has %d films, after %d alerts", len(deleted(l.Rig)), l.alerts())
	}
}

func TestScratchDoesNotCrowdOutAFilm(t *testing.T) {
	t.Parallel()
	r, video := newFullRigWith(t, withTrash(pool.Off)), film(t)
	name, _ := r.add("films", video)
	r.Settle()
	r.delete(name)
	longAgo := meta.Time{Sec: 1e9}
	for i := range 60 { // twice what the pool holds
		scratch := []string{"docs/download.part", "docs/cache"}[i%2]
		r.Write(scratch, Noise(uint64(i), 700_000))
		if i%2 == 0 {
			_, err := r.Pool.SetAttr(r.Ino(scratch), pool.Change{Mtime: &longAgo})
			r.Must(err)
		}
		r.sync()
		r.Remove(scratch)
		for range 100 {
			r.Write("docs/lock", nil)
			r.Remove("docs/lock")
		}
	}
	r.Settle()
	oldest := deleted(r.Rig)[0]
	if oldest.Path != name {
		t.Fatalf("the film is gone, and %s is kept", oldest.Path)
	}
	r.Must(bringBack(r.Rig, oldest))
	r.WantExact(name, video)
}

func TestExpiryWaitsUntilTheDisksAreAwake(t *testing.T) {
	t.Parallel()
	r := newFullRigWith(t, pool.Settings{Trash: pool.On, TrashTime: time.Nanosecond})
	r.mustAdd(500_000)
	r.delete("docs/1")
	r.Reopen()
	awake := false
	job := purge.New(purge.Parts{
		Bin: r.Pool.Trash, Store: r.Pool.Store, Scheduler: r.Jobs.Scheduler, Delete: r.Pool.Commits.Delete,
		Version: r.Pool.Changes.Version, ChangedWithin: func(time.Duration) bool { return awake },
	})
	for _, want := range []int64{1, 0} {
		_, err := job.Step(t.Context())
		r.Must(err)
		if kept := r.Pool.Trash.Totals().Files; kept != want || len(deleted(r.Rig)) > 0 {
			t.Fatalf("awake: %v; %d files are kept, and %q listed", awake, kept, deletedPaths(r.Rig))
		}
		awake = true
	}
}

func TestDamageInTheTrashIsNoDamageOfThePool(t *testing.T) {
	t.Parallel()
	r := newFullRigWith(t, withTrash(pool.Off))
	r.mustAdd(500_000)
	for _, disk := range r.Options.Paths[:4] {
		for name := range r.Rack.Files(disk) {
			if strings.HasPrefix(name, stripe.Dir) {
				r.Rack.Delete(disk, name)
			}
		}
	}
	r.Reopen()
	r.Settle()
	wantState := func(want control.PoolState) {
		t.Helper()
		r.Settle()
		if s := r.status(); s.State != want {
			t.Fatalf("the pool is not %s: %s", want, s.Summary)
		}
	}
	wantState(control.Damaged)
	r.Remove("docs/1")
	wantState(control.Healthy)
	r.Must(bringBack(r.Rig, deleted(r.Rig)[0]))
	wantState(control.Damaged)
}

// After any power cut, each file is whole under its name or in the trash.
func TestPowerCutsWhileFilesGoToTheTrashAndBack(t *testing.T) {
	t.Parallel()
	r, rng := newFullRigWith(t, withTrash(pool.On)), rand.New(rand.NewPCG(5, 5))
	for _, size := range []int{100, 30_000, 300_000} {
		r.mustAdd(size)
	}
	r.add("films", smallVideo(t))
	r.sync()
	moments := record(r.Rack, func() promise { return promise{} }, func() {
		for _, name := range r.names() {
			r.Remove(name)
			r.sync()
		}
		r.Settle()
		for _, item := range deleted(r.Rig) {
			r.Must(bringBack(r.Rig, item))
			r.sync()
		}
		r.Settle()
	})
	for i := 0; i < len(moments); i += 5 { // a commit makes the same call on each of six disks
		after := r.On(moments[i].rack.Cut(rng)).Open()
		for _, item := range deleted(after) {
			after.Must(bringBack(after, item))
		}
		for name, data := range r.files {
			after.WantExact(name, data)
		}
		after.Abandon()
	}
}

// The disks refuse shards although they claim to have room, so only the deleting of what waits can help.
func TestDeletingUnsavedDataUnjamsAPoolWithATrash(t *testing.T) {
	t.Parallel()
	r := newFullRigWith(t, withTrash(pool.Off))
	r.Rack.SetHook(func(call fakedisk.Call) error {
		if call.Op == fakedisk.Create && strings.HasPrefix(call.Name, stripe.Dir) {
			return syscall.ENOSPC
		}
		return nil
	})
	name, _ := r.addNoise(300_000)
	if r.sync() {
		t.Fatal("a commit succeeded on full disks")
	}
	r.delete(name)
	if !r.sync() {
		t.Fatal("the deleted file still holds up all commits")
	}
}

func TestAFileThatIsFilledAfterItsDeletionIsNotKept(t *testing.T) {
	t.Parallel()
	r := newFullRigWith(t, withTrash(pool.Off))
	r.Write("secret", nil)
	ino := r.Ino("secret")
	r.Pool.Orphans.Hold(ino)
	r.Remove("secret")
	_, err := r.Pool.WriteAt(ino, Noise(1, 1000), 0, 0)
	r.Must(err)
	r.Pool.Orphans.Forget(ino, 1)
	r.Settle()
	if _, err := r.Pool.Stat(ino); err == nil || len(deleted(r.Rig)) > 0 {
		t.Fatalf("the trash has %q, and the inode: %v", deletedPaths(r.Rig), err)
	}
}

func TestAnEntryHasThePathOfItsDeletion(t *testing.T) {
	t.Parallel()
	r := newFullRigWith(t, withTrash(pool.Off))
	for i := range 3 {
		r.Write(fmt.Sprint("docs/sub/", i), []byte("text"))
	}
	r.Remove("docs/sub/0")
	r.Must(r.Pool.Rename(meta.Root, "docs", meta.Root, "papers", pool.Replace))
	r.Remove("papers/sub/1")
	r.Must(r.Pool.Rename(meta.Root, "films", meta.Root, "papers", pool.Exchange))
	r.Remove("films/sub/2")
	if got := deletedPaths(r.Rig); !slices.Equal(got, []string{"docs/sub/0", "papers/sub/1", "films/sub/2"}) {
		t.Fatalf("the trash has %q", got)
	}
	if _, err := r.Pool.Offers.Make(deleted(r.Rig)[0].ID, r.Ino("films/sub")); !errors.Is(err, trash.ErrMoved) {
		t.Fatalf("a file was offered in another place than its own: %v", err)
	}
}
