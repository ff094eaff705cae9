package policy

import (
	"reflect"
	"testing"
)

func FuzzParseOrigin(f *testing.F) {
	f.Add("set 1001 parity=0\nfloor 1002 exact,parity=5\nfloor 4294967295 auto\n")
	f.Add("set x\nnew 1 auto\n")
	f.Fuzz(func(t *testing.T, text string) {
		o := ParseOrigin(text)
		if again := ParseOrigin(o.String()); !reflect.DeepEqual(o, again) {
			t.Fatalf("%+v is read back as %+v", o, again)
		}
	})
}

func TestRaisedGivesBothAndChangesNothingInVain(t *testing.T) {
	counts := []Count{{}, {true, 0}, {true, 1}, {true, 2}, {true, 3}, {true, 5}}
	var all []Settings
	for _, parity := range counts {
		all = append(all, Settings{Exact: true, Parity: parity})
		for _, delta := range counts {
			all = append(all, Settings{Parity: parity, DeltaParity: delta})
		}
	}
	for _, pool := range []Parities{{3, 1}, {2, 2}, {0, 0}} {
		for _, a := range all {
			for _, b := range all {
				got := a.Raised(b, pool)
				if got.Below(a, pool) || got.Below(b, pool) || !a.Below(b, pool) && got != a {
					t.Fatalf("in %v, %+v raised by %+v is %+v", pool, a, b, got)
				}
			}
		}
	}
}

func TestFloorsAreBoundedAndNoneIsLost(t *testing.T) {
	pool := Parities{3, 1}
	var o Origin
	for user := range 20 {
		o.Keep(Floor{User(user + 1), Settings{Parity: Count{true, user}}}, pool)
	}
	want := Floor{Nobody, Settings{Parity: Count{true, 19}}}
	if len(o.Floors) != maxFloors || o.Floors[maxFloors-1] != want {
		t.Fatalf("the floors are %+v", o.Floors)
	}
}
