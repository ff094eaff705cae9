// Package policy is the language in which owners say what is precious, and the rules by which it is inherited.
// It does no I/O.
package policy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Choices names all that Parse accepts.
const Choices = "auto, exact, hot, cold, home, striped, parity=N, delta-parity=N and key=FIRST-LAST"

// MaxRanges bounds the key ranges of a file.
const MaxRanges = 256

// Temperature says whether a file is kept as copies. The values ascend in strength.
type Temperature int8

// The temperatures.
const (
	Cold Temperature = iota - 1
	Follow
	Hot
)

// Placement says whether a file lies on one disk or across all. The values ascend in strength: past parity, only a
// file on one disk can be exact.
type Placement int8

// The placements.
const (
	Striped Placement = iota - 1
	AsThePool
	Home
)

// Count is a number of parities that may be left unsaid.
type Count struct {
	Set bool
	N   int
}

// Or returns the number, or usual if there is none.
func (c Count) Or(usual int) int {
	if c.Set {
		return c.N
	}
	return usual
}

// Range is the bytes from First to Last, both included.
type Range struct{ First, Last int64 }

// Settings are the parts of a policy that a directory hands down. The zero value leaves all to the pool.
type Settings struct {
	Exact               bool
	Temperature         Temperature
	Placement           Placement
	Parity, DeltaParity Count
}

// Policy is what is set on one file or directory.
type Policy struct {
	// Auto inherits nothing.
	Auto bool
	Settings
	// Key is sorted and disjoint.
	Key []Range
}

// Parse reads words that are divided by commas or spaces, in any letter case.
func Parse(text string) (p Policy, err error) {
	// Programs in C often store a string's NUL with it.
	words := strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return r == ',' || r == 0 || unicode.IsSpace(r) })
	words = strings.Fields(strings.NewReplacer(" = ", "=", " =", "=", "= ", "=", " - ", "-").Replace(strings.Join(words, " ")))
	if len(words) == 0 {
		return p, errors.New("the policy is empty; choose from " + Choices)
	}
	for _, word := range words {
		if err := p.add(word); err != nil {
			return Policy{}, err
		}
	}
	p.Key = Merge(p.Key)
	switch {
	case len(p.Key) > MaxRanges:
		return Policy{}, fmt.Errorf("a file can have at most %d key ranges; join some of them", MaxRanges)
	case p.Temperature == Hot && p.Placement == Home:
		return Policy{}, errors.New("hot keeps copies on several disks, and home keeps a file on one; choose one of them")
	case p.Exact && p.DeltaParity.Set:
		return Policy{}, errors.New("exact gives all frames full parity; choose it or delta-parity=N, not both")
	}
	return p, nil
}

func (p *Policy) add(word string) error {
	name, value, valued := strings.Cut(word, "=")
	switch {
	case word == "auto":
		p.Auto = true
	case word == "exact":
		p.Exact = true
	case word == "hot" && p.Temperature != Cold:
		p.Temperature = Hot
	case word == "cold" && p.Temperature != Hot:
		p.Temperature = Cold
	case word == "hot", word == "cold":
		return errors.New("choose hot or cold, not both")
	case word == "home" && p.Placement != Striped:
		p.Placement = Home
	case word == "striped" && p.Placement != Home:
		p.Placement = Striped
	case word == "home", word == "striped":
		return errors.New("choose home or striped, not both")
	case valued && name == "parity":
		return p.Parity.parse(name, value)
	case valued && name == "delta-parity":
		return p.DeltaParity.parse(name, value)
	case valued && name == "key":
		from, to, _ := strings.Cut(value, "-")
		first, badFirst := strconv.ParseUint(from, 10, 62)
		last, badLast := strconv.ParseUint(to, 10, 62)
		if badFirst != nil || badLast != nil || first > last {
			return fmt.Errorf("%.40q is no range; give its first and last byte, as in key=0-1048575", value)
		}
		p.Key = append(p.Key, Range{int64(first), int64(last)})
	default:
		return fmt.Errorf("there is no policy %.40q; choose from %s", word, Choices)
	}
	return nil
}

func (c *Count) parse(name, value string) error {
	n, err := strconv.ParseUint(value, 10, 31)
	if err != nil {
		return fmt.Errorf("%s cannot be %.40q; give the number of lost disks to survive, as in %[1]s=2", name, value)
	} else if c.Set && c.N != int(n) {
		return fmt.Errorf("%s is given twice; choose one", name)
	}
	*c = Count{true, int(n)}
	return nil
}

// Merge sorts ranges in place, and joins those that touch.
func Merge(ranges []Range) (merged []Range) {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.First, b.First) })
	for _, r := range ranges {
		if last := len(merged) - 1; last >= 0 && r.First <= merged[last].Last+1 {
			merged[last].Last = max(merged[last].Last, r.Last)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// String returns the one spelling of the policy, which Parse reads back. With nothing set, that is auto.
func (p Policy) String() string {
	var words []string
	say := func(when bool, word string) {
		if when {
			words = append(words, word)
		}
	}
	say(p.Auto || p.Settings == Settings{} && len(p.Key) == 0, "auto")
	say(p.Exact, "exact")
	say(p.Temperature == Hot, "hot")
	say(p.Temperature == Cold, "cold")
	say(p.Placement == Home, "home")
	say(p.Placement == Striped, "striped")
	say(p.Parity.Set, fmt.Sprint("parity=", p.Parity.N))
	say(p.DeltaParity.Set, fmt.Sprint("delta-parity=", p.DeltaParity.N))
	for _, r := range p.Key {
		words = append(words, fmt.Sprintf("key=%d-%d", r.First, r.Last))
	}
	return strings.Join(words, ",")
}
