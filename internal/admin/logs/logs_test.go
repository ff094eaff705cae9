package logs

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
)

func newLog(format logrus.Formatter) (*logrus.Logger, *bytes.Buffer) {
	log, out := logrus.New(), new(bytes.Buffer)
	log.SetFormatter(format)
	log.SetOutput(out)
	return log, out
}

func TestRepeatsAreLeftOutAndCounted(t *testing.T) {
	log, out := newLog(Text())
	start := time.Unix(1e9, 0)
	for i := range 500 {
		log.WithTime(start).WithField("file", strings.Repeat("x", 100*i)).Warnf("refused %d", i)
	}
	log.WithTime(start).WithField("disk", "d1").Warn("refused 1")
	log.WithTime(start).Warn("something else")
	log.WithTime(start.Add(period)).WithField("file", strings.Repeat("x", 1<<20)).Warn("refused 7")
	lines := strings.Split(strings.TrimSpace(out.String()), "\n")
	if len(lines) != burst+3 {
		t.Fatalf("%d lines:\n%s", len(lines), out)
	}
	last := lines[burst+2]
	if !strings.Contains(lines[burst-1], "left out") || !strings.Contains(last, "left_out=480") || len(last) > 2*maxValue {
		t.Fatalf("the log is:\n%s", out)
	}
}

func TestEndlessTopicsAreBounded(t *testing.T) {
	log, out := newLog(Text())
	for i := range 3 * maxTopics {
		log.WithField("disk", i).Warn("news")
	}
	if lines := strings.Count(out.String(), "\n"); lines != maxTopics+burst {
		t.Fatalf("%d lines", lines)
	}
}

func TestJSONKeepsANamesBytes(t *testing.T) {
	log, out := newLog(JSON())
	const name = "caf\xe9\u009b"
	log.WithField("file", name).Warn("lost")
	var line struct {
		Exact []byte `json:"file_bytes"`
	}
	if err := json.Unmarshal(out.Bytes(), &line); err != nil || string(line.Exact) != name || strings.Contains(out.String(), "\u009b") {
		t.Fatalf("%q: %v", out, err)
	}
}

func TestFileKeepsTheNewestLines(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	f, err := Open(path, 8, func(*os.File) error { return nil })
	if err != nil {
		t.Fatal(err)
	}
	for i := range 10 {
		fmt.Fprintln(f, i)
	}
	for name, want := range map[string]string{path + ".1": "4\n5\n6\n7\n", path: "8\n9\n"} {
		if got, err := os.ReadFile(name); string(got) != want {
			t.Errorf("%s has %q: %v", name, got, err)
		}
	}
}
