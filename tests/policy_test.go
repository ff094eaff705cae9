package tests

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/content"
	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

func TestVideosUnderExactSurviveFullParity(t *testing.T) {
	t.Parallel()
	film, r := stripeFilm(t), newRig(t, 6).mount()
	files := map[string][]byte{}
	for _, name := range []string{"family/old.mp4", "outside.mp4", "moved.mp4", "linked.mp4", "trip/day/1.mp4"} {
		r.write(name, film)
	}
	r.settle()
	run(t, binary, "policy", "set", r.path("family"), "exact")
	r.write("family/new.mp4", film)
	run(t, "cp", r.path("outside.mp4"), r.path("family/copy.mp4"))
	if info := r.info("family/copy.mp4"); len(info.Tiers) != 1 || info.Tiers[0].Parity != 3 {
		t.Fatalf("a fresh copy is %+v", info)
	}
	must(t, errors.Join(os.Rename(r.path("moved.mp4"), r.path("family/moved.mp4")), os.Rename(r.path("trip"), r.path("family/trip")),
		os.Link(r.path("linked.mp4"), r.path("family/link.mp4"))))
	for _, name := range []string{"old.mp4", "new.mp4", "copy.mp4", "moved.mp4", "link.mp4", "trip/day/1.mp4"} {
		files["family/"+name] = film
		eventually(t, name+" is raised with no settle", func() bool {
			tiers := r.info("family/" + name).Tiers
			return len(tiers) == 1 && tiers[0].Parity == 3
		})
	}
	for _, path := range clips.Shared(t) {
		name := "family/shared/" + filepath.Base(path)
		files[name] = clips.Read(t, path)
		r.write(name, files[name])
	}
	r.settle()
	r.umount()
	r.forget()
	r.wantExactWithout([]int{0, 1, 4}, "family/moved.mp4", film, "video")
	for _, gone := range [][]int{{0, 1, 2}, {3, 4, 5}, {0, 2, 4}} {
		r.offline(gone, func(in *pooltest.Rig) {
			for name, data := range files {
				in.WantExact(name, data)
			}
			if state := in.Info("outside.mp4").State; state != content.Approximate {
				t.Fatalf("the film outside the tree is %s", state)
			}
		})
	}
}

func TestPolicyCommandAndAttribute(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6).mount()
	r.write("dir/file", noise(1, 1000))
	dir, file := r.path("dir"), r.path("dir/file")
	wantPolicy := func(path, want string) {
		t.Helper()
		if got := run(t, binary, "policy", "get", path); got != want+"\n" {
			t.Fatalf("the policy of %s is %q, want %s", path, got, want)
		}
	}
	wantPolicy(file, "auto")
	must(t, unix.Setxattr(dir, pool.PolicyXattr, []byte(" ExAcT\n"), 0))
	if out := run(t, binary, "policy", "set", file, "Parity=4", "hot"); strings.Contains(out, "lowers") {
		t.Fatalf("raising protection says %q", out)
	}
	for text, choices := range map[string]string{
		"precious": "auto, exact, hot, cold, home, striped, parity=N, delta-parity=N", "parity=6": "from 0 to 5", "delta-parity=4": "from 0 to 3", " ": "auto, exact",
	} {
		if out := try(t, binary, "policy", "set", file, text); out.status != 2 || !strings.Contains(out.stderr, choices) {
			t.Errorf("%q: %+v", text, out)
		}
		if err := unix.Setxattr(file, pool.PolicyXattr, []byte(text), 0); !errors.Is(err, unix.EINVAL) || !strings.Contains(r.log(), choices) {
			t.Errorf("%q through the attribute: %v", text, err)
		}
	}
	wantPolicy(file, "exact,hot,parity=4")
	value := make([]byte, 100)
	n, err := unix.Getxattr(file, pool.PolicyXattr, value)
	if must(t, err); string(value[:n]) != "hot,parity=4" {
		t.Fatalf("the attribute holds %q", value[:n])
	}
	if r.settle(); r.info("dir/file").StoredBytes != 5000 {
		t.Fatalf("the file is not five copies: %+v", r.info("dir/file"))
	}

	must(t, errors.Join(os.Chmod(file, 0o666), os.Chown(file, 1234, 1234)))
	as := func(uid string, args ...string) outcome {
		return try(t, "setpriv", append([]string{"--reuid", uid, "--regid", uid, "--clear-groups", binary, "policy"}, args...)...)
	}
	for _, args := range [][]string{{"set", file, "parity=0"}, {"clear", file}} {
		if out := as("4321", args...); out.status != 1 || !strings.Contains(out.stderr, "owner") {
			t.Errorf("a stranger who may write runs %q: %+v", args, out)
		}
	}
	if out := as("1234", "clear", file); out.status != 0 || !strings.Contains(out.stdout, "loss of 3 disks instead of 4") {
		t.Errorf("the owner clears the policy: %+v", out)
	}
	wantPolicy(file, "exact")
	must(t, unix.Removexattr(dir, pool.PolicyXattr))
	wantPolicy(file, "auto")
	if out := try(t, binary, "policy", "get", r.dir); out.status != 1 || !strings.Contains(out.stderr, "apprfs pool") {
		t.Errorf("outside a pool: %+v", out)
	}
}
