package tests

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/smart"
	"github.com/apprfs/apprfs/internal/testkit/clips"
)

const pageToken = "0123456789abcdef-token"

func (r *rig) tokenFile() string {
	r.t.Helper()
	path := filepath.Join(r.dir, "token")
	must(r.t, os.WriteFile(path, []byte(pageToken+"\r\n"), 0o600))
	return path
}

func fetch(t *testing.T, method, url, host, token string) (status int, body string) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	must(t, err)
	if req.Host = host; token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := http.DefaultClient.Do(req)
	must(t, err)
	b, err := io.ReadAll(resp.Body)
	must(t, err)
	must(t, resp.Body.Close())
	return resp.StatusCode, string(b)
}

func TestPortWantsItsTokenAndItsOwnName(t *testing.T) {
	r := newRig(t, 3)
	r.disks[2] += "\"\n\xff"
	wantFailure(t, r.tryMount("--http", ":0"), 1, "needs a token")
	r.wantNoPool()
	if page := r.mount().status().Page; page != "" {
		t.Fatalf("%s is served unasked", page)
	}
	r.remount("--http", "127.0.0.1:0", "--http-token-file", r.tokenFile(), "--http-host", "nas.test")
	page := r.status().Page
	for _, c := range []struct {
		method, path, host, token string
		want                      int
	}{
		{"GET", "", "", pageToken, 200}, {"GET", "", "localhost:1", pageToken, 200}, {"GET", "", "NAS.test", pageToken, 200},
		{"GET", "", "", "", 401}, {"GET", "", "", pageToken + "x", 401}, {"GET", "metrics", "", "", 401},
		{"GET", "", "other.test", pageToken, 403}, {"GET", "healthz", "localhost.other.test", "", 403},
		{"GET", "healthz", "", "", 200}, {"POST", "", "", pageToken, 405}, {"GET", "page.html", "", pageToken, 404},
	} {
		if got, body := fetch(t, c.method, page+c.path, c.host, c.token); got != c.want {
			t.Errorf("%+v: got %d: %.100s", c, got, body)
		}
	}
	r.destroy(0)
	eventually(t, "/healthz fails", func() bool {
		status, body := fetch(t, "GET", page+"healthz", "", "")
		return status == 503 && body == "degraded\n"
	})
	_, metrics := fetch(t, "GET", page+"metrics", "", pageToken)
	for _, want := range []string{
		`apprfs_pool_state{state="degraded"} 1`, `apprfs_pool_state{state="healthy"} 0`, `apprfs_events_total{event="disk-failed"} 1`,
		fmt.Sprintf(`apprfs_disk_state{disk=%q,state="missing"} 1`, r.disks[0]), `d3\\\"\\n\\xff\"",state="ok"} 1`, "process_resident_memory_bytes",
	} {
		if !strings.Contains(metrics, want) {
			t.Errorf("no %s in:\n%s", want, metrics)
		}
	}
}

type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) browser {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	ctx, stop := chromedp.NewExecAllocator(ctx, append(slices.Clone(chromedp.DefaultExecAllocatorOptions[:]),
		chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.StartTimeout(patience),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true))...)
	ctx, leave := chromedp.NewContext(ctx)
	t.Cleanup(func() { leave(); stop(); cancel() })
	return browser{t, ctx}
}

func (b browser) eval(script string) string {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
	must(b.t, err)
	return text
}

func (b browser) await(script string) {
	b.t.Helper()
	eventually(b.t, script, func() bool { return b.eval(script) == "true" })
}

// look sets the screen, checks that the page fits it, and keeps a picture if $APPRFS_SCREENSHOTS names a directory.
func (b browser) look(name string, width int64, scheme string) (background string) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, chromedp.EmulateViewport(width, 700)))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	})
	must(b.t, err)
	if b.eval("document.documentElement.scrollWidth <= innerWidth") != "true" {
		b.t.Errorf("the page is wider than %d pixels", width)
	}
	if dir := os.Getenv("APPRFS_SCREENSHOTS"); dir != "" {
		picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		must(b.t, err)
		must(b.t, os.WriteFile(filepath.Join(dir, name+".png"), picture, 0o644))
	}
	return b.eval("getComputedStyle(document.body).backgroundColor")
}

// destroyUntilDamaged lets the pool notice each loss before the next, so that no more disks go than it takes.
func (r *rig) destroyUntilDamaged() {
	r.t.Helper()
	for disk := 0; r.status().State != control.Damaged; disk++ {
		r.destroy(disk)
		r.awaitMissing(disk + 1)
	}
}

func TestPageInChromium(t *testing.T) {
	r := newRig(t, 6)
	r.mount("--http", "0", "--http-token-file", r.tokenFile(), "--repair-delay", "1h")
	const name = `<img src=x onerror="document.title='run'"><b>&amp;é-a-name-so-long-that-it-must-be-broken-on-a-phone.mp4`
	r.write(name, clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Seconds: 12, Video: clips.H264 + " -b:v 1500k"})))
	r.settle()

	b := newBrowser(t)
	must(t, chromedp.Do(b.ctx, chromedp.Navigate(strings.Replace(r.status().Page, "//", "//me:"+pageToken+"@", 1))))
	if got := b.eval(`document.querySelector("h1").textContent`); got != "Your data is safe" {
		t.Fatal(got)
	}
	b.await(`["key", "delta", "3 more may fail", "1 more may fail", "Space saved"].every(s => tiers.innerText.includes(s))`)
	if r.status().SavedBytes == 0 {
		t.Error("a split video saves no space")
	}
	light := b.look("healthy", 1040, "light")

	// Which two disks hold data of the video, and not its parity, is up to placement.
	b.eval("window.sameDocument = true")
	r.destroyUntilDamaged()
	b.await(`document.querySelector("h1").textContent == "Some files are damaged" && !!document.querySelector(".timeline .gap")`)
	b.await(`events.innerText.includes("A disk has failed")`)
	for script, want := range map[string]string{
		`document.querySelector("#damage .name").textContent`:                    name,
		`document.querySelector("#damage li").innerText.endsWith("0:12")`:        "true",
		`document.querySelector(".gap").getBoundingClientRect().width > 0`:       "true",
		`document.querySelectorAll("#disks .missing").length >= 2`:               "true",
		`[document.images.length, document.title == "run", window.sameDocument]`: "0,false,true",
	} {
		if got := b.eval(script); got != want {
			t.Errorf("%s is %q, not %q", script, got, want)
		}
	}
	b.look("damaged", 1040, "light")
	if dark := b.look("damaged-phone-dark", 360, "dark"); dark == light {
		t.Error("dark mode changes nothing")
	}
	r.umount()
	b.await(`!offline.hidden`)
}

func TestPageShowsDrivesFilmsSpareParityAndTheTrash(t *testing.T) {
	r := newSmartRig(t, 6)
	r.mountAsking("--http", "0")
	film := clips.Read(t, clips.Make(t, longFilm))
	for i := range 6 {
		r.write(fmt.Sprint(i, "/film.mkv"), film)
	}
	r.settle()
	r.answer(1, false, 24)
	r.awaitDrive(1, smart.Failing)

	b := newBrowser(t)
	must(t, chromedp.Do(b.ctx, chromedp.Navigate(r.status().Page)))
	b.await(`trash.innerText.includes("empty") && trash.innerText.includes("7 days")`)
	const films = `[...document.querySelectorAll(".films")].reduce((sum, line) => sum + Number(line.innerText.split(" ")[2]), 0)`
	b.await(films + " == 6")
	must(t, os.Remove(r.path("0/film.mkv")))
	b.await(films + " == 5")
	b.await(`trash.innerText.includes("1 file") && spare.innerText.includes("spare parity and the trash")`)
	b.await(`protection.innerText.includes("exact through 3")`)
	b.await(`document.querySelector(".drive-failing").parentNode.innerText.includes("EXAMPLE <HD80>, serial SN-1")`)
	b.await(`document.querySelectorAll(".drive-ok").length == 5 && verdict.innerText.includes("apprfs disk replace")`)
	b.await(`document.querySelector("h1").textContent.endsWith("a drive should be replaced")`)
	b.look("drives", 1040, "light")
	b.look("drives-phone", 320, "light")
}

// openings is not 0 if anything on the disks is opened, read or changed while look runs.
func (r *rig) openings(look func()) (bytesOfEvents int) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	must(r.t, err)
	defer unix.Close(fd) //nolint:errcheck // it is only read
	var dirs []string
	for _, disk := range r.disks {
		_ = filepath.WalkDir(disk, func(path string, e os.DirEntry, err error) error { // a disk may be away
			if err == nil && e.IsDir() {
				dirs = append(dirs, path)
			}
			return nil
		})
	}
	for _, dir := range dirs {
		_, err := unix.InotifyAddWatch(fd, dir, unix.IN_ALL_EVENTS)
		must(r.t, err)
	}
	look()
	n, _ := unix.Read(fd, make([]byte, 4096)) // it fails if there is no event
	return max(0, n)
}

func TestStatusAndPageTouchNoDisk(t *testing.T) {
	r := newRig(t, 6).mount()
	r.write("a.mp4", clips.Read(t, clips.Make(t, clips.Spec{Name: "a.mp4", Video: clips.H264 + " -b:v 2M"})))
	r.settle()
	r.remount("--http", "0", "--read-only")
	r.destroyUntilDamaged()
	r.remount("--http", "0", "--read-only", "--restore-cache", "0")
	page := r.status().Page
	look := func() bool {
		r.status()
		fetch(t, "GET", page+"metrics", "", "")
		_, html := fetch(t, "GET", page, "", "")
		return strings.Contains(html, `class="gap"`)
	}
	eventually(t, "the page has a timeline", look)
	if r.openings(func() { look(); look() }) != 0 {
		t.Error("looking touched a disk")
	}
	if r.openings(func() { r.read("a.mp4") }) == 0 {
		t.Error("even reading a file goes unnoticed")
	}
}
