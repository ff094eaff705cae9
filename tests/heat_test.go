package tests

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/apprfs/apprfs/internal/testkit/pooltest"
)

// wantExactWithout mounts the pool without some disks, and checks a file and its class.
func (r *rig) wantExactWithout(gone []int, name string, want []byte, class string) {
	r.t.Helper()
	defer r.pull(gone...)()
	r.mount("--read-only").wantExact(name, want)
	if info := r.info(name); info.Class != class {
		r.t.Fatalf("%s is not %s: %+v", name, class, info)
	}
	r.umount()
}

func TestFileHeatsAndCools(t *testing.T) {
	for name, flags := range map[string][]string{"share": nil, "volume": {"--heat-policy", "volume", "--heat-threshold", "256K"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			data, r := noise(1, 500_000), newRig(t, 6).mount(append(flags, "--heat-slice", "1s")...)
			r.write("file", data)
			r.write("filler", noise(2, 3<<20))
			r.settle()
			held, err := os.OpenFile(r.path("file"), os.O_RDONLY, 0)
			must(t, err)
			becomes := func(class string, use func()) {
				t.Helper()
				eventually(t, "the file is "+class, func() bool {
					use()
					info := r.info("file")
					return info.Class == class && !info.Pending
				})
			}
			reread := func() {
				for range 10 {
					r.wantExact("file", data)
					time.Sleep(time.Millisecond) // opens in a burst are one use
				}
			}
			becomes("hot", reread)
			becomes("cold", func() {})
			got, err := io.ReadAll(held)
			if must(t, errors.Join(err, held.Close())); !bytes.Equal(got, data) {
				t.Fatal("the file changed for a program that had it open")
			}
			r.settle()
			moves := r.status().Heat.Moves
			if len(moves) < 2 || moves[0].HeatedBytes != int64(len(data)) || moves[len(moves)-1].CooledFiles != 1 {
				t.Fatalf("status gives the moves as %+v", moves)
			}
			r.umount()
			r.wantExactWithout([]int{0, 2, 5}, "file", data, "cold")

			// On a slow machine it may cool before the unmount, and is heated again.
			eventually(t, "the pool is unmounted with the file hot", func() (hot bool) {
				r.mount(append(flags, "--heat-slice", "1s")...)
				becomes("hot", reread)
				r.umount()
				r.offline(nil, func(in *pooltest.Rig) { hot = in.Info("file").StoredBytes == 4*int64(len(data)) })
				return hot
			})
			r.wantExactWithout([]int{1, 2, 3}, "file", data, "hot")
			for _, gone := range combinations(6, 3) {
				r.offline(gone, func(in *pooltest.Rig) { in.WantExact("file", data) })
			}
		})
	}
}

func TestReadingFromTheKernelsCacheHeats(t *testing.T) {
	t.Parallel()
	data, r := noise(1, 200_000), newRig(t, 6).mount("--heat-slice", "1s")
	r.write("file", data)
	r.write("filler", noise(2, 2<<20))
	r.settle()
	f, err := os.Open(r.path("file"))
	must(t, err)
	defer func() { must(t, f.Close()) }()
	got := make([]byte, len(data))
	eventually(t, "a file that is opened once and read on and on is hot", func() bool {
		for range 50 {
			_, err := f.ReadAt(got, 0)
			if must(t, err); !bytes.Equal(got, data) {
				t.Fatal("the file is not exact")
			}
			time.Sleep(10 * time.Millisecond)
		}
		return r.info("file").Class == "hot"
	})
}

func TestBackupAndScrubHeatNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, 6).mount("--heat-slice", "1s", "--hot-share", "1")
	for i := range uint64(5) {
		r.write(fmt.Sprint(i), noise(i, 300_000))
	}
	r.settle()
	run(t, binary, "scrub", r.mnt)
	run(t, "cp", "-r", r.mnt, t.TempDir())
	// One of them is read once more, over several slices.
	f, err := os.Open(r.path("0"))
	must(t, err)
	for err == nil {
		_, err = f.Read(make([]byte, 8192))
		time.Sleep(80 * time.Millisecond)
	}
	must(t, f.Close())
	eventually(t, "the last slice has ended", func() bool { return r.info("0").Uses == 0 })
	if r.settle(); !errors.Is(err, io.EOF) || len(r.status().Heat.Moves) > 0 {
		t.Fatalf("after one pass (%v), the moves are %+v", err, r.status().Heat.Moves)
	}
}

func TestHeatFlags(t *testing.T) {
	r := newRig(t, 6)
	for flags, want := range map[string]string{
		"--heat-policy lru": "share, volume or off", "--heat-slice 0s": "100ms or more", "--hot-share 1.5": "0 to 1", "--hot-share NaN": "0 to 1",
		"--new-files warm": "cold or hot", "--heat-threshold x": "give a size", "--hot-files 0": "1 or more", "--new-files hot --heat-policy off": "needs a hot tier",
	} {
		if out := r.tryMount(strings.Fields(flags)...); out.status != 2 || !strings.Contains(out.stderr, want) {
			t.Errorf("%s: %+v", flags, out)
		}
	}
	r.mount("--new-files", "hot").write("new", noise(1, 300_000))
	if r.settle(); r.info("new").Class != "hot" || r.status().Heat.HotBytes != 300_000 {
		t.Fatalf("a new file is %+v", r.info("new"))
	}
}
