package tests

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

var longFilm = clips.Spec{Name: "film.mkv", Seconds: 8, Video: "-c:v libx264 -preset ultrafast -g 50 -sc_threshold 0 -b:v 1M"}

// array is four data drives that are 90% full, and two empty ones that held parity. The pool's disks are on all six.
type array struct {
	*rig
	drives []string
	// files holds each file's content, by its path from the top of a drive.
	files map[string][]byte
}

// newArray fills the drives from next, which is given the room that is left.
func newArray(t *testing.T, size int64, next func(room int) []byte) array {
	a := array{rig: newRig(t, 6), files: map[string][]byte{}}
	for i, drive := range a.disks {
		a.tmpfs(drive, size)
		a.disks[i] = filepath.Join(drive, ".apprfs")
		if i >= 4 {
			continue
		}
		a.drives = append(a.drives, drive)
		for room := int(size * 9 / 10); room > 0; {
			data, name := next(room), fmt.Sprintf("dir%d/sub%d/%d", len(a.files)%3, len(a.files)%5, len(a.files))
			must(t, os.MkdirAll(filepath.Join(drive, filepath.Dir(name)), 0o755))
			must(t, os.WriteFile(filepath.Join(drive, name), data, 0o644))
			if len(a.files)%7 == 0 {
				must(t, os.Link(filepath.Join(drive, name), filepath.Join(drive, "link-"+filepath.Base(name))))
				a.files["link-"+filepath.Base(name)] = data
			}
			a.files[name] = data
			room -= (len(data) + 4095) &^ 4095
		}
	}
	// rsync gives a directory the attributes of the first source too.
	run(t, "rsync", slices.Concat([]string{"-aH", "--modify-window=-1", "--exclude", ".apprfs"}, strings.Fields(strings.Join(a.drives, "/ ")+"/"), []string{a.dir + "/want"})...)
	return a
}

func (a array) moveArgs(flags ...string) []string {
	return slices.Concat([]string{"--move"}, flags, a.drives, []string{a.mnt})
}

// left counts the files that are still on the drives.
func (a array) left() (n int) {
	for name := range a.files {
		for _, drive := range a.drives {
			if _, err := os.Lstat(filepath.Join(drive, name)); err == nil {
				n++
			}
		}
	}
	return n
}

// wantEachWhole also fails for a part of a file that has the file's name.
func (a array) wantEachWhole() {
	a.t.Helper()
	for name, want := range a.files {
		places := 0
		for _, top := range append([]string{a.mnt}, a.drives...) {
			if got, err := os.ReadFile(filepath.Join(top, name)); err == nil && bytes.Equal(got, want) {
				places++
			} else if !os.IsNotExist(err) {
				a.t.Fatalf("%s in %s is not whole (%v)", name, top, err)
			}
		}
		if places == 0 {
			a.t.Fatalf("%s is nowhere", name)
		}
	}
}

func (a array) wantMoved() {
	a.t.Helper()
	if left := a.script("find d? -mindepth 1 -maxdepth 1 ! -name .apprfs"); left != "" {
		a.t.Fatalf("still on the drives: %s", left)
	}
	a.script("touch -r mnt want") // making the pool's directories has changed the time of the top
	wantSameTree(a.t, a.dir+"/want", a.mnt)
	a.settle()
	a.wantState(control.Healthy)
}

func testSeed(t *testing.T) uint64 {
	seed := uint64(1)
	if _, set := os.LookupEnv("APPRFS_TEST_SEEDS"); set {
		seed = rand.Uint64()
	}
	t.Log("seed", seed)
	return seed
}

// TestImportInPlaceSurvivesKills kills the import, or the daemon with all that it has not committed, as a power cut would.
func TestImportInPlaceSurvivesKills(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(testSeed(t), 0))
	a := newArray(t, 16<<20, func(room int) []byte { return noise(rng.Uint64(), min(room, rng.IntN(1<<(10+rng.IntN(12))))) })
	a.mount("--parity", "1")
	for round := 0; round < 10; round++ {
		cmd := exec.CommandContext(t.Context(), binary, append([]string{"import"}, a.moveArgs()...)...)
		var said bytes.Buffer
		cmd.Stdout, cmd.Stderr = &said, &said
		goal := a.left() - rng.IntN(len(a.files)/8)
		must(t, cmd.Start())
		ended := make(chan struct{}, 1)
		go func() {
			_ = cmd.Wait() // its status is looked at below
			ended <- struct{}{}
		}()
		for a.left() > goal && len(ended) == 0 {
			time.Sleep(time.Millisecond)
		}
		time.Sleep(time.Duration(rng.IntN(10_000)) * time.Microsecond)
		if len(ended) > 0 && !cmd.ProcessState.Success() {
			t.Fatalf("round %d failed by itself: %s", round, &said)
		}
		if round%2 == 0 {
			_ = cmd.Process.Kill() // it may have ended
			<-ended
		} else {
			a.kill()
			<-ended
			a.mount()
		}
		a.wantEachWhole()
	}
	if got := a.importing(a.moveArgs()...); got.status != 0 {
		t.Fatalf("the last run says %+v", got)
	}
	a.wantMoved()
}

// TestImportInPlaceOfFilmsThatFitOnlyOnceSplit leaves the pool at its defaults, at which the films would need 7.2 drives of 6 whole.
func TestImportInPlaceOfFilmsThatFitOnlyOnceSplit(t *testing.T) {
	t.Parallel()
	film := clips.Read(t, clips.Make(t, longFilm))
	a := newArray(t, 32<<20, func(room int) []byte { return film[:min(room, len(film))] })
	a.mount()
	if dry := a.importing(a.moveArgs("--dry-run")[1:]...); dry.Fits || dry.ShortBytes == 0 || dry.status != 1 {
		t.Errorf("a copy would fit: %+v", dry.Forecast)
	}
	dry := a.importing(a.moveArgs("--dry-run")...)
	if got := a.importing(a.moveArgs()...); got.status != 0 || !dry.Fits {
		t.Fatalf("the import says %+v, and the dry run said %+v", got, dry.Forecast)
	}
	a.wantMoved()
	if s := a.status(); s.ExactThrough != dry.ExactThrough {
		t.Errorf("the dry run promised %d, and status says: %s", dry.ExactThrough, s.Protection)
	}
}

func TestImportThatDoesNotFitLosesNothing(t *testing.T) {
	t.Parallel()
	seed := uint64(0)
	a := newArray(t, 8<<20, func(room int) []byte {
		seed++
		return noise(seed, min(room, 400_000))
	})
	a.mount()
	dry, got := a.importing(a.moveArgs("--dry-run")...), a.importing(a.moveArgs()...)
	if dry.Fits || got.status != 1 || !strings.Contains(got.Error, "no room") {
		t.Fatalf("the import says %+v, and the dry run said %+v", got, dry.Forecast)
	}
	a.wantEachWhole()
	if drafts := a.script("find mnt -name '.apprfs-import*'"); drafts != "" {
		t.Errorf("left behind: %s", drafts)
	}
}

// TestMovingInFromMergerfsAndSnapRAID follows docs/moving-in.md, with only the paths changed and a plain mount for the unit.
func TestMovingInFromMergerfsAndSnapRAID(t *testing.T) {
	t.Parallel()
	guide, err := os.ReadFile("../docs/moving-in.md")
	must(t, err)
	_, recipe, _ := strings.Cut(string(guide), "## From mergerfs + SnapRAID")
	recipe, _, _ = strings.Cut(recipe, "\n## ")
	steps := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(recipe, -1)

	r := newRig(t, 0)
	for _, drive := range []string{"disk1", "disk2", "disk3", "disk4", "parity1", "parity2"} {
		r.tmpfs(filepath.Join(r.dir, drive), 24<<20)
	}
	film := clips.Make(t, longFilm)
	r.script(`mkdir storage; mergerfs -o category.create=mfs,minfreespace=0,cache.statfs=0 "$PWD/disk*" storage
		printf '%s\n' "blocksize 16" "parity $PWD/parity1/snapraid.parity" "2-parity $PWD/parity2/snapraid.2-parity" > snapraid.conf
		for i in 1 2 3 4; do printf '%s\n' "data d$i $PWD/disk$i" "content $PWD/disk$i/snapraid.content" >> snapraid.conf; done
		for ((i = 0; $(df --output=pcent storage | tr -dc 0-9) < 89; i++)); do
			mkdir -p storage/films/$i; cp ` + film + ` storage/films/$i/film.mkv; echo "Film $i" > storage/films/$i/film.nfo
		done
		rsync -aHAX --modify-window=-1 storage/ want/`)
	here := strings.NewReplacer(
		"snapraid s", "snapraid --test-skip-device -c snapraid.conf s", "apprfs init", binary+" init --state-dir state",
		"systemctl enable --now apprfs@media", binary+" mount -d --sketch off --state-dir state --config ./media.toml",
		"--config media", "--config ./media.toml", "apprfs import", binary+" import", "apprfs scrub", binary+" scrub",
		"/mnt/media", r.mnt, "/mnt/", r.dir+"/")
	var said string
	for _, step := range steps {
		said += r.script(here.Replace(step[1]))
	}
	t.Log(said)
	r.script("touch -r mnt want")
	wantSameTree(t, r.dir+"/want", r.mnt)
	if left := r.script("find disk? parity? -mindepth 1 -maxdepth 1 ! -name .apprfs"); left != "" || !strings.Contains(said, "It will fit") {
		t.Errorf("still on the drives: %s", left)
	}
}
