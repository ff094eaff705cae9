package tests

import (
	"bytes"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/s3test"
)

// remoteRig is a rig with one server for each disk.
func remoteRig(t *testing.T, disks int, options ...string) (r *rig, servers []*s3test.Server) {
	for range disks {
		servers = append(servers, s3test.New(t))
	}
	r = newRig(t, 0) // after the servers, so that it is unmounted before they end
	for _, s := range servers {
		r.disks = append(r.disks, s.Disk("media/disk", options...))
	}
	return r, servers
}

// elsewhere is the same disks as another machine sees them.
func (r *rig) elsewhere() *rig {
	other := newRig(r.t, 0)
	other.disks = slices.Clone(r.disks)
	return other
}

func (r *rig) tryDurably(name string, data []byte) error {
	_, err := writeSynced(r.path(name), data)
	return err
}

func (r *rig) awaitMissing(n int) {
	r.t.Helper()
	eventually(r.t, fmt.Sprint(n, " disks are missing"), func() bool {
		return len(slices.DeleteFunc(r.status().Disks, func(d control.Disk) bool { return d.State != control.Missing })) == n
	})
}

// objectsIn returns the contents of the files under a directory, by their paths.
func objectsIn(t testing.TB, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && e.Name() == ".sgwtmp" {
			return fs.SkipDir // the server's own
		} else if err == nil && e.Type().IsRegular() {
			var b []byte
			b, err = os.ReadFile(path)
			all[path] = string(b)
		}
		return err
	}))
	return all
}

func wantNoCredentials(t testing.TB, where, text string) {
	t.Helper()
	if strings.Contains(text, s3test.SecretKey) || strings.Contains(text, s3test.AccessKey) {
		t.Errorf("%s has credentials", where)
	}
}

func TestSixStoresLoseThree(t *testing.T) {
	t.Parallel()
	r, servers := remoteRig(t, 6)
	clip := busyClip(t, "film.mkv")
	original := clips.Play(t, clip)
	files := map[string][]byte{"big": noise(1, 30<<20+5), "dir/small": noise(2, 900), "empty": nil}
	r.mount()
	for name, data := range files {
		r.write(name, data)
	}
	r.write("film.mkv", clips.Read(t, clip))
	r.settle()
	r.remount()
	if s := r.status(); s.State != control.Healthy || len(s.Warnings) > 0 || len(s.Domains) != 6 ||
		s.Domains[5] != (control.Domain{Name: servers[5].Host, Disks: 1, Loss: control.LosesNothing}) {
		t.Fatalf("%+v", s)
	}
	wantReadable := func(r *rig) {
		t.Helper()
		for name, data := range files {
			r.wantExact(name, data)
		}
		wantSamePlayback(t, "film.mkv", clips.Play(t, r.path("film.mkv")), original)
		if info := r.info("film.mkv"); info.State != content.Approximate {
			t.Fatalf("the film has not lost frames: %+v", info)
		}
	}

	for _, i := range []int{0, 2, 4} {
		servers[i].Kill()
	}
	for name, data := range files {
		r.wantExact(name, data) // before anything has noticed
	}
	r.awaitMissing(3)
	wantReadable(r)
	files["later"] = noise(3, 2<<20)
	must(t, r.tryDurably("later", files["later"]))
	r.umount()

	fresh := r.elsewhere().mount()
	if wantReadable(fresh); !strings.Contains(fresh.status().ReadOnly, "only 3 of 6") {
		t.Errorf("%+v", fresh.status())
	}
	fresh.umount()

	// The stores that were killed still have the first mount's leases.
	for _, i := range []int{0, 2, 4} {
		must(t, servers[i].Start())
	}
	fresh.mount().settle()
	fresh.wantState(control.Healthy)
	fresh.wantExact("film.mkv", clips.Read(t, clip))
	run(t, binary, "scrub", fresh.mnt)
	fresh.umount()
	for _, i := range []int{1, 3, 5} {
		servers[i].Kill()
	}
	last := r.elsewhere().mount()
	last.wantExact("later", files["later"])
	last.umount()
	for _, dir := range []string{servers[0].Dir, r.state, fresh.state} {
		for path, content := range objectsIn(t, dir) {
			wantNoCredentials(t, path, content)
		}
	}
}

func TestMixedPoolChangesDisksAndRidesOutAnOutage(t *testing.T) {
	t.Parallel()
	first, second := s3test.New(t), s3test.New(t)
	r := newRig(t, 2)
	config, old, added, heir := filepath.Join(r.dir, "pool.toml"), first.Disk("old", "capacity=1GiB"), first.Disk("added"), second.Disk("heir")
	run(t, binary, "init", "--state-dir", r.state, "--config", config, "--mountpoint", r.mnt,
		"--domain", "left="+r.disks[0], "--domain", "right="+r.disks[1], r.disks[0], r.disks[1], old)
	run(t, binary, "mount", "-d", "--sketch", "off", "--config", config)
	files := map[string][]byte{"a": noise(1, 3<<20)}
	must(t, r.tryDurably("a", files["a"]))
	// With one parity, that is all that goes to the slow disk.
	shards, _ := filepath.Glob(filepath.Join(first.Dir, "old/shards/*/*")) // the pattern is valid
	if s := r.status(); len(shards) == 0 || !strings.HasSuffix(shards[0], "-02") || s.Disks[2].TotalBytes != 1<<30 || s.Disks[2].LatencyMillis <= 0 {
		t.Errorf("the store has %q: %+v", shards, s.Disks)
	}

	first.Kill()
	files["b"] = noise(2, 1<<20)
	must(t, r.tryDurably("b", files["b"]))
	r.awaitMissing(1)
	r.wantState(control.Degraded)
	must(t, first.Start())
	r.awaitMissing(0)

	run(t, binary, "disk", "add", r.mnt, added)
	r.settle()
	var losses []string
	for _, d := range r.status().Domains {
		losses = append(losses, fmt.Sprint(d.Name, " ", d.Disks, " ", d.Loss, " ", d.FileBytes))
	}
	if want := []string{"left 1 nothing 0", "right 1 nothing 0", fmt.Sprint(first.Host, " 2 files ", 4<<20)}; !slices.Equal(losses, want) {
		t.Errorf("the domains are %q, not %q", losses, want)
	}
	if text := run(t, binary, "status", r.mnt); !strings.Contains(text, "files (up to 4.0 MiB)") || !strings.Contains(text, "share an endpoint") {
		t.Error(text)
	}
	run(t, binary, "disk", "replace", "--domain", "attic", r.mnt, first.Disk("old"), heir)
	run(t, binary, "disk", "remove", r.mnt, added)
	if left := objectsIn(t, first.Dir); len(left) > 0 {
		t.Errorf("%d objects are left on the store", len(left))
	}
	if s := r.status(); s.State != control.Healthy || len(s.Domains) != 3 || s.Domains[2].Name != "attic" {
		t.Errorf("%+v", s)
	}
	r.umount()

	before, out := objectsIn(t, second.Dir), filepath.Join(r.dir, "out")
	run(t, binary, "extract", r.disks[1], heir, out)
	for name, want := range files {
		if got, err := os.ReadFile(filepath.Join(out, name)); !bytes.Equal(got, want) {
			t.Errorf("%s was not extracted: %v", name, err)
		}
	}
	if fmt.Sprint(objectsIn(t, second.Dir)) != fmt.Sprint(before) {
		t.Error("extracting changed the store")
	}
}

func TestOneStoreWithoutParityHasStorageClassesAndACapacity(t *testing.T) {
	t.Parallel()
	proxy := s3test.Before(t, s3test.New(t))
	var mu sync.Mutex
	classes := map[string]bool{}
	proxy.SetHook(func(w http.ResponseWriter, req *http.Request, server http.Handler) {
		if mu.Lock(); req.Method == http.MethodPut {
			classes[fmt.Sprint(strings.Contains(req.URL.Path, "/shards/"), " ", req.Header.Get("X-Amz-Storage-Class"))] = true
		}
		mu.Unlock()
		server.ServeHTTP(w, req)
	})
	r := newRig(t, 0)
	r.disks = []string{proxy.Disk("", "capacity=40MiB", "class=STANDARD", "key-class=STANDARD_IA", "delta-class=ONEZONE_IA")}
	film := clips.Read(t, busyClip(t, "film.mkv"))
	r.mount().write("film.mkv", film)
	must(t, r.tryDurably("other", noise(1, 1<<20)))
	r.settle()
	mu.Lock()
	if got := fmt.Sprint(classes); got != "map[false :true true ONEZONE_IA:true true STANDARD:true true STANDARD_IA:true]" {
		t.Errorf("whether it is a shard, and its class: %s", got)
	}
	mu.Unlock()
	if err := r.tryDurably("huge", noise(2, 41<<20)); err == nil || !strings.Contains(err.Error(), "no space left") {
		t.Errorf("overfilling gave %v", err)
	}
	must(t, os.Remove(r.path("huge")))
	r.settle()
	r.umount()
	r.forget()
	r.mount().wantExact("film.mkv", film)
	must(t, r.tryDurably("fits", noise(3, 15<<20)))
	if s := r.status(); s.State != control.Healthy || s.Parity != 0 || s.Domains[0].Loss != control.LosesFiles {
		t.Errorf("%+v", s)
	}
}

func TestBadAddressesAndStoresAreExplainedAndLeftAlone(t *testing.T) {
	t.Parallel()
	server := s3test.New(t)
	r := newRig(t, 0)
	must(t, os.MkdirAll(filepath.Join(server.Dir, "photos"), 0o700))
	must(t, os.WriteFile(filepath.Join(server.Dir, "photos", "cat.jpg"), []byte("meow"), 0o600))
	keys := filepath.Join(r.dir, "credentials")
	must(t, os.WriteFile(keys, fmt.Appendf(nil, "[good]\naws_access_key_id=%[1]s\naws_secret_access_key=%[2]s\n"+
		"[wrong]\naws_access_key_id=%[1]s\naws_secret_access_key=wrong-%[2]s\n", s3test.AccessKey, s3test.SecretKey), 0o600))
	mount := func(disks ...string) outcome {
		r.disks = disks
		return try(t, "env", append([]string{"AWS_SHARED_CREDENTIALS_FILE=" + keys, binary}, r.mountArgs("-d")...)...)
	}
	good := server.Disk("d")
	for want, disk := range map[string]string{
		"does not accept the credentials": server.Disk("e", "profile=wrong"),
		"no credentials were found":       server.Disk("e", "profile=unknown"),
		"has no bucket other":             strings.Replace(server.Disk("e"), "//pool", "//other", 1),
		"add region=":                     server.Disk("e", "region=mars-1"),
		"does not speak HTTPS":            strings.Replace(server.Disk("e"), "http://", "", 1),
		`holds other data ("cat.jpg")`:    server.Disk("photos"),
		"is given twice":                  server.Disk("d/", "capacity=1G"),
		"is inside disk":                  server.Disk("d/e"),
		"must not hold credentials":       strings.Replace(good, "//", "//"+s3test.AccessKey+":"+s3test.SecretKey+"@", 1),
		"an option is unknown":            server.Disk("e", "secret="+s3test.SecretKey),
		"written as s3://":                "http://" + s3test.AccessKey + ":" + s3test.SecretKey + "@" + server.Host + "/pool",
	} {
		out := mount(good, disk)
		if wantNoCredentials(t, out.stderr, out.stdout+out.stderr); out.status != 1 || !strings.Contains(out.stderr, want) {
			t.Errorf("for %q, exit status %d: %s", want, out.status, out.stderr)
		}
	}
	if all := objectsIn(t, server.Dir); len(all) != 1 {
		t.Fatalf("the bucket now holds %q", all)
	}

	// A member that cannot be read is missing, and is not rebuilt as if it were empty.
	if out := mount(good, server.Disk("e", "profile=good"), server.Disk("f")); out.status != 0 {
		t.Fatal(out.stderr)
	}
	r.umount()
	before := objectsIn(t, filepath.Join(server.Dir, "e"))
	out := mount(good, server.Disk("e", "profile=wrong"), server.Disk("f"))
	r.settle()
	if d := r.status().Disks[1]; d.State != control.Missing || !strings.Contains(d.Problem, "does not accept the credentials") ||
		fmt.Sprint(objectsIn(t, filepath.Join(server.Dir, "e"))) != fmt.Sprint(before) {
		t.Errorf("%+v", d)
	}
	wantNoCredentials(t, "the log or status", out.stderr+r.log()+try(t, binary, "status", r.mnt).stdout)
}
