package formatreader

import (
	"fmt"
	"strings"
)

// layouts gives, for each letter, how many numbers its keys have, and the fields of its value as skip takes them.
// A value that is marked * is read elsewhere.
var layouts = map[byte]struct {
	numbers int
	fields  string
}{
	'c': {0, "*"}, 'i': {1, "*"}, 'd': {2, "*"}, 'x': {1, "*"}, 'e': {2, "*"}, 's': {1, "*"}, 'f': {1, "*"},
	'n': {0, "nnnnf" + strings.Repeat("nn", len(tiers))},
	'l': {3, ""}, 'o': {1, ""}, 'u': {2, "nnn"}, 'k': {1, ""}, 'q': {1, "nnss"}, 'v': {1, "bbnnb"},
	'a': {1, "nnnfb"}, 'b': {1, ""}, 'y': {0, "nnn"}, 'h': {1, ""}, 'p': {0, "nn"}, 'w': {1, "n"},
	'm': {1, ""}, 'g': {0, "n"},
	't': {2, "*"}, 'r': {1, "*"}, 'z': {0, "*"},
}

// Check parses the keys that a reader does not need, and reads every stripe.
func (p *Pool) Check() error {
	for _, k := range p.keys {
		layout, known := layouts[k[0]]
		if length := 1 + 8*layout.numbers; !known || len(k) < length || len(k) > length && k[0] != 'x' {
			return fmt.Errorf("unknown key %q", k)
		}
		r := p.value(k)
		switch {
		case k[0] == 'f':
			for r.more() {
				r.skip("nnf")
				r.skip(strings.Repeat("n", r.count()))
			}
		case k[0] == 'm' && r.more():
			r.upTo(3)
		case layout.fields == "*":
			continue
		}
		r.skip(layout.fields)
		if err := r.end(); err != nil {
			return fmt.Errorf("key %q = %x: %w", k, p.values[k], err)
		}
	}
	for _, id := range p.StripeIDs() {
		if _, err := p.stripeBytes(id); err != nil {
			return err
		}
	}
	_, err := p.Trash()
	return err
}
