package text

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestErrorKeepsOnlyTheBreaksBetweenErrors(t *testing.T) {
	inner := errors.Join(errors.New("a\nb"), fmt.Errorf("open \x1b[2J: %w", errors.New("caf\xe9 \u202e")))
	got := Error(fmt.Errorf("disk x\ny: %w; try é", inner))
	if want := `disk x\ny: a\nb` + "\n" + `open \x1b[2J: caf\xe9 \u202e; try é`; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func FuzzNamesStayText(f *testing.F) {
	for _, name := range []string{"plain é", "a\nb", "\x1b[2J", "\u009b2J\x7f", "caf\xe9", "\u202e\U000e0001"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		type record struct {
			Path  string
			Bytes []byte
		}
		line, err := JSON(record{name, Exact(name)})
		var back record
		if err := errors.Join(err, json.Unmarshal(line, &back)); err != nil || Restore(back.Path, back.Bytes) != name {
			t.Fatalf("%q came back from %s as %+v: %v", name, line, back, err)
		}
		for _, shown := range []string{Name(name), Line(name), Error(errors.New(name)), strings.TrimSuffix(string(line), "\n")} {
			if !plain(shown) {
				t.Fatalf("%q is shown as %q", name, shown)
			}
		}
	})
}
