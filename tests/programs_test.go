package tests

import (
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
)

func TestPrograms(t *testing.T) {
	source := t.TempDir()
	bash(t, source, `cp -r "$1/encoding/json" "$1/sort" .; chmod -R u+w .
		cp "$2" film.mp4; ln film.mp4 same.mp4; ln -s nowhere dangling; : >empty; mkdir -m 2750 'odd name'
		truncate -s 3M sparse; echo end >>sparse; chown -h 1001:1002 empty dangling; chmod 4711 empty
		touch -hd @1234567890.123456789 film.mp4 dangling sort`, goSource(t), clips.Make(t, clips.Spec{Name: "film.mp4"}))
	copies := func(command string) mountCheck {
		return func(t *testing.T, dir string) afterRemount {
			bash(t, dir, command, source)
			return func(t *testing.T) {
				run(t, "diff", "-r", "--no-dereference", source, dir)
				wantSameListing(t, dir, source)
				if changes := bash(t, dir, `rsync -aHni --delete "$1/" .`, source); changes != "" {
					t.Errorf("rsync would copy again:\n%s", changes)
				}
			}
		}
	}
	runAcrossRemount(t, map[string]mountCheck{
		"cp":     copies(`cp -a "$1/." .`),
		"rsync":  copies(`rsync -aH "$1/" .`),
		"tar":    copies(`tar -C "$1" --format=posix -cf whole.tar .; tar -xf whole.tar; rm whole.tar; touch -r "$1" .`),
		"ffmpeg": checkFFmpegAndFFplay, "fio": checkFio, "sqlite": checkSQLite, "git": checkGit,
	})
}

func goSource(t testing.TB) string {
	t.Helper()
	path, err := filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(run(t, "go", "env", "GOROOT")), "src"))
	must(t, err)
	return path
}

// wantSameListing compares all that stat says of two trees and that a copy should keep.
func wantSameListing(t testing.TB, dir, original string) {
	t.Helper()
	bash(t, dir, `list() { find "$1" -printf '%P %y %m %U:%G %T@ %l' ! -type d -printf ' %s %n' , -printf '\n' | sort; }
		diff <(list "$1") <(list .)`, original)
}

var shownTime = regexp.MustCompile(`pts_time: *(-?[0-9.]+)`)

// ffplayTimes plays a file to its end, a hundred times too fast, and returns the time of each picture in seconds.
func ffplayTimes(t testing.TB, path string, options ...string) (times []float64) {
	t.Helper()
	args := strings.Fields(`SDL_VIDEODRIVER=dummy SDL_AUDIODRIVER=dummy ffplay -hide_banner -nostats -autoexit -noframedrop
		-sync video -threads 1 -x 32 -y 32 -vf showinfo=checksum=0,setpts=PTS/100,scale=32:32:flags=neighbor -af atempo=100`)
	out := try(t, "env", append(append(args, options...), path)...)
	for _, match := range shownTime.FindAllStringSubmatch(out.stderr, -1) {
		at, err := strconv.ParseFloat(match[1], 64)
		must(t, err)
		times = append(times, at)
	}
	if out.status != 0 || len(times) == 0 {
		t.Fatalf("ffplay %s: exit status %d\n%.2000s", path, out.status, out.stderr)
	}
	return times
}

func checkFFmpegAndFFplay(t *testing.T, dir string) afterRemount {
	source, plain := clips.Make(t, clips.Spec{Name: "source.mkv", Audio: clips.AAC}), t.TempDir()
	// The muxer goes back to patch sizes, and for faststart reads the file again and shifts it.
	const write = `ffmpeg -v error -i "$1" -c copy last.mp4 -c copy -movflags +faststart first.mov`
	bash(t, dir, write, source)
	bash(t, plain, write, source)
	want := map[string][]byte{"/last.mp4": contentOf(t, plain+"/last.mp4"), "/first.mov": contentOf(t, plain+"/first.mov")}
	return func(t *testing.T) {
		for name, data := range want {
			times := ffplayTimes(t, dir+name, "-ss", "2.5")
			if first, last := times[0], times[len(times)-1]; math.Abs(first-2.5) > 0.6 || last < 3.9 {
				t.Errorf("after a seek to 2.5 s, ffplay showed %s from %g s to %g s", name, first, last)
			}
			wantContent(t, dir+name, data)
			bashSays(t, dir, "getfattr --only-values -n user.apprfs.class ."+name, "video")
		}
	}
}

func checkFio(t *testing.T, dir string) afterRemount {
	const fio = `fio --verify=crc32c --verify_fatal=1 --verify_state_save=0 --rw=randwrite --size=8m --randseed=1 %s \
		--name=random --ioengine=psync --bsrange=512-128k --fsync=50 \
		--name=direct --ioengine=libaio --direct=1 --iodepth=8 --bs=16k \
		--name=mapped --ioengine=mmap --bs=4k`
	bash(t, dir, fmt.Sprintf(fio, ""))
	return func(t *testing.T) { bash(t, dir, fmt.Sprintf(fio, "--verify_only")) }
}

func checkSQLite(t *testing.T, dir string) afterRemount {
	bashSays(t, dir, `sqlite3 db 'pragma journal_mode=wal; create table t(n, b); create index i on t(b)'`, "wal")
	bash(t, dir, `writer() {
			for i in {1..100}; do
				echo "insert into t select value, randomblob(500) from generate_series(1, 20);"
			done | sqlite3 -bail -cmd '.timeout 200000' db
		}
		writer & writer; wait $!; sqlite3 db 'delete from t where n > 10; vacuum'`)
	return func(t *testing.T) {
		bashSays(t, dir, `sqlite3 db 'pragma integrity_check; pragma journal_mode; select count(*), sum(n) from t'`, "ok\nwal\n2000|11000")
	}
}

func checkGit(t *testing.T, dir string) afterRemount {
	const isolated = "export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_SYSTEM=/dev/null; unset GIT_DIR GIT_INDEX_FILE GIT_WORK_TREE\n"
	bash(t, dir, isolated+`git init -q origin; cd origin
		for package in sort bufio archive; do
			cp -r "$1/$package" .; git add .; git -c user.name=test -c user.email=test@example.com commit -qm $package
		done
		cd ..; git clone -q origin linked; git clone -q --no-local origin packed; git -C origin gc -q`, goSource(t))
	return func(t *testing.T) {
		bashSays(t, dir, isolated+`for repo in origin linked packed; do
			git -C $repo fsck --full --strict; git -C $repo status --porcelain; git -C $repo rev-list --count HEAD; done`, "3\n3\n3")
	}
}
