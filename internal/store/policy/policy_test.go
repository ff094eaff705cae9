package policy

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

var spellings = map[string]string{
	"auto": "auto", " EXACT\n": "exact", "Hot\x00": "hot", "cold,cold": "cold", "parity = 4": "parity=4", "parity=0": "parity=0",
	"Delta-Parity=2 ,\tparity=04\r\n": "parity=4,delta-parity=2", "hot exact auto": "auto,exact,hot",
	"key=50-60 key=0 - 9,key=10-20,key=55-58": "key=0-20,key=50-60",
}

func parse(t *testing.T, text string) Policy {
	t.Helper()
	p, err := Parse(text)
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return p
}

func TestSpellings(t *testing.T) {
	for text, want := range spellings {
		if got := parse(t, text).String(); got != want {
			t.Errorf("%q is read as %q, want %q", text, got, want)
		}
	}
}

func TestRefusalsSayWhatIsValid(t *testing.T) {
	var many string
	for i := range MaxRanges + 1 {
		many += fmt.Sprintf("key=%d-%[1]d ", 2*i)
	}
	for text, want := range map[string]string{
		"": Choices, " \n": Choices, "precious": Choices, "parity": Choices, "exact=1": Choices, "\xff\x1b": Choices,
		"parity=-1": "parity=2", "parity=": "parity=2", "parity=99999999999": "parity=2", "parity=1,parity=2": "twice",
		"hot,cold": "not both", "cold hot": "not both", "exact,delta-parity=1": "not both",
		"key=5": "first and last", "key=9-1": "first and last", "key=0-9223372036854775807": "first and last", many: "at most 256",
		"parity=6": "0 to 5", "delta-parity=5": "0 to 4", "auto,delta-parity=4": "0 to 3", "parity=1,delta-parity=2": "0 to 1",
		"key=0-1": "on the file",
	} {
		p, err := Parse(text)
		if err == nil {
			err = p.Check(Place{MaxParity: 5, InheritedParity: 4, PoolParity: 3, Directory: true})
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: %v, want a refusal with %q", text, err, want)
		}
	}
}

func TestInheritance(t *testing.T) {
	for _, c := range [][3]string{
		{"exact", "cold", "exact,cold"}, {"exact", "key=0-1", "exact"}, {"exact,hot,parity=4", "auto", "auto"},
		{"exact", "delta-parity=2", "delta-parity=2"}, {"delta-parity=2,parity=4", "exact", "exact,parity=4"},
		{"hot,parity=4", "cold,parity=0", "cold,parity=0"},
	} {
		if got := (Policy{Settings: parse(t, c[1]).Under(parse(t, c[0]).Settings)}).String(); got != c[2] {
			t.Errorf("%s under %s is %s, want %s", c[1], c[0], got, c[2])
		}
	}
}

func TestStrongestGivesAllThatEitherDoes(t *testing.T) {
	pool := Parities{3, 1}
	all := []string{"auto", "exact", "hot", "cold", "parity=0", "parity=4", "delta-parity=0", "delta-parity=3", "parity=2,exact"}
	for _, one := range all {
		for _, other := range all {
			a, b := parse(t, one).Settings, parse(t, other).Settings
			s := Strongest(a, b, pool)
			got, inA, inB := s.In(pool), a.In(pool), b.In(pool)
			want := Parities{max(inA.Parity, inB.Parity), max(inA.DeltaParity, inB.DeltaParity)}
			if a.Exact || b.Exact {
				want.DeltaParity = want.Parity
			}
			if got != want || s != Strongest(b, a, pool) || (s.Temperature == Cold) != (one == "cold" && other == "cold") {
				t.Errorf("%s and %s give %+v, which is %+v; want %+v", one, other, s, got, want)
			}
		}
	}
}

func TestGivenUp(t *testing.T) {
	for _, c := range [][3]string{
		{"auto", "exact", ""}, {"hot", "cold", ""}, {"key=5-9", "key=0-9", ""}, {"key=5-9", "exact", ""},
		{"exact", "auto", "videos will stay exact through the loss of 1 disk instead of 3; past that, frames are lost"},
		{"auto", "parity=2", "files will survive the loss of 2 disks instead of 3; past that, data is lost"},
		{"key=0-9", "key=5-9", "frames in ranges that are no longer key will survive the loss of 1 disk instead of 3"},
	} {
		protection := func(text string) Protection { return Protection{parse(t, text).In(Parities{3, 1}), parse(t, text).Key} }
		if got := strings.Join(GivenUp(protection(c[0]), protection(c[1])), "|"); got != c[2] {
			t.Errorf("from %s to %s: %q", c[0], c[1], got)
		}
	}
}

func FuzzParse(f *testing.F) {
	for text := range spellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := Parse(text); err == nil && !reflect.DeepEqual(parse(t, p.String()), p) {
			t.Fatalf("%q is stored as %q, which means something else", text, p)
		}
	})
}
