package config

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
)

func testFlags() *pflag.FlagSet {
	set := pflag.NewFlagSet("test", pflag.ContinueOnError)
	set.String("config", "", "")
	set.String("memory", "", "")
	set.String("state-dir", "", "")
	set.Lookup("state-dir").Annotations = map[string][]string{PathAnnotation: {"true"}}
	set.Int("parity", 0, "")
	set.Bool("read-only", false, "")
	set.Float64("hot-share", 0, "")
	set.Duration("repair-delay", 0, "")
	set.StringSlice("http-host", nil, "")
	EaseDurations(set)
	return set
}

const sample = `# Vidéos
disks = [
  "/srv/disque é, 1",
  '/srv/a:b\c',
]
mountpoint = "/mnt/my pool"
parity = 2
Read_Only = "yes"
hot-share = 0.25
repair-delay = "1 hour"
http-host = ["a", "b"]
`

func TestEveryEncodingReadsTheSame(t *testing.T) {
	want := &File{Path: "f", Disks: []string{"/srv/disque é, 1", `/srv/a:b\c`}, MountPoint: "/mnt/my pool", Settings: []Setting{
		{"parity", []string{"2"}, 7}, {"read-only", []string{"yes"}, 8}, {"hot-share", []string{"0.25"}, 9},
		{"repair-delay", []string{"1 hour"}, 10}, {"http-host", []string{"a", "b"}, 11},
	}}
	for _, end := range []string{"\n", "\r\n", "\r"} {
		plain := strings.ReplaceAll(sample, "\n", end)
		forms := []string{plain, "\ufeff" + plain}
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
				wide, err := unicode.UTF16(order, mark).NewEncoder().String(plain)
				if err != nil {
					t.Fatal(err)
				}
				forms = append(forms, wide)
			}
		}
		for _, form := range forms {
			if got, err := parse("f", []byte(form), testFlags()); !reflect.DeepEqual(got, want) {
				t.Errorf("%.12q: got %+v, %v", form, got, err)
			}
		}
	}
}

func TestFlagsWin(t *testing.T) {
	set := testFlags()
	file, err := parse("f", []byte(sample), set)
	if err != nil || set.Parse([]string{"--parity=0"}) != nil || file.Apply(set) != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{"parity": "0", "read-only": "true", "repair-delay": "1h0m0s", "http-host": "[a,b]"} {
		if got := set.Lookup(name).Value.String(); got != want {
			t.Errorf("%s is %s, not %s", name, got, want)
		}
	}
}

func TestMistakesNameTheirLine(t *testing.T) {
	for line, says := range map[string]string{
		`partiy = 1`:                `did you mean "parity"`,
		`mount_point = "/a"`:        `did you mean "mountpoint"`,
		`readonly = true`:           `did you mean "read-only"`,
		`delay = "1h"`:              `did you mean "repair-delay"`,
		`zzzzzz = 1`:                "the keys are disks, mountpoint, hot-share",
		`config = "x"`:              "unknown key",
		`Disks = ["/b"]`:            "already set on line 1",
		`[pool]`:                    "no sections",
		`http.host = "a"`:           "no sections",
		`parity = "two"`:            "whole number",
		"parity =\u00a01":           "no-break space",
		`parity = 1.5`:              "whole number",
		`parity = [1]`:              "not a list",
		`parity = {a = 1}`:          "must be text",
		`read-only = "maybe"`:       "true or false",
		`repair-delay = 10m`:        "quotes",
		`repair-delay = 600`:        "with its unit",
		`memory = “1G”`:             "straight quotes",
		`mountpoint = "/a\q"`:       "single quotes",
		`mountpoint = "~/pool"`:     "full path",
		`mountpoint = "/a\u0000"`:   "NUL",
		`state-dir = "state"`:       "full path",
		"mountpoint = \"/caf\xe9\"": "save the file as UTF-8",
	} {
		file, err := parse("f", []byte("disks = [\"/a\"]\n\n"+line+"\n"), testFlags())
		if err == nil {
			err = file.Apply(testFlags())
		}
		if got := fmt.Sprint(err); !strings.HasPrefix(got, "f, line 3: ") || !strings.Contains(got, says) {
			t.Errorf("%s: got %q, want %q", line, got, says)
		}
	}
	for text, says := range map[string]string{"": "names no disks", `disks = "/a,/b"`: "must be a list"} {
		if _, err := parse("f", []byte(text), testFlags()); !strings.Contains(fmt.Sprint(err), says) {
			t.Errorf("%q: got %v", text, err)
		}
	}
	if _, err := Read("/dev/zero", testFlags()); !strings.Contains(fmt.Sprint(err), "larger than") {
		t.Errorf("an endless file: %v", err)
	}
	if _, err := Read(t.TempDir()+"/none", testFlags()); !strings.Contains(fmt.Sprint(err), "no such file") {
		t.Errorf("want %v, got %v", os.ErrNotExist, err)
	}
}

func TestSpellings(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0s": 0, "90s": 90 * time.Second, "10 min": 10 * time.Minute, "1h30m": 90 * time.Minute, "1H 30 Mins": 90 * time.Minute,
		"1.5 hours": 90 * time.Minute, "2d": 48 * time.Hour, "1 week": 168 * time.Hour, "250ms": 250 * time.Millisecond,
		"": -1, "10": -1, "-1s": -1, "1,5h": -1, "1 30m": -1, "1h30": -1, "1 month": -1, "1ss": -1, "999999999999w": -1,
	} {
		if got, err := ParseDuration(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]int64{
		"512M": 512e6, "512 mb": 512e6, "1.5GiB": 3 << 29, " 2 Gi": 2 << 30, "4096": 4096, "1\u00a0GB": 1e9,
		"": -1, "1,5G": -1, "-1G": -1, "lots": -1, "9EiB": -1,
	} {
		if got, err := ParseSize(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{sample, "\xff\xfed\x00", "[[a]]", "disks = [[]]", "\"\" = 1", "memory = []\ndisks=['/']"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if file, err := parse("f", []byte(text), testFlags()); err == nil {
			if _ = file.Apply(testFlags()); len(file.Disks) == 0 {
				t.Fatal("no disks, and no error")
			}
		}
		if d, err := ParseDuration(text); err == nil && d < 0 {
			t.Fatalf("a duration of %v", d)
		}
		if paths := []string{"/" + text}; utf8.ValidString(text) && !strings.Contains(text, "\x00") && len(text) < 4096 {
			if file, err := parse("f", []byte(DisksLine(paths)), testFlags()); err != nil || !slices.Equal(file.Disks, paths) {
				t.Fatalf("%q came back as %+v, %v", paths, file, err)
			}
		}
	})
}
