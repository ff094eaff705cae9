package config

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"
)

// UnknownKey is the error for a key that is neither a flag nor one of the others. It names the likeliest.
func UnknownKey(key string, flags *pflag.FlagSet, others ...string) error {
	known := others
	flags.VisitAll(func(flag *pflag.Flag) {
		if IsKey(flag) {
			known = append(known, flag.Name)
		}
	})
	typed := Spelling(key[:min(len(key), 64)])
	best, least := "", 2+len(typed)/4
	for _, name := range known {
		d := distance(typed, name)
		if len(typed) > 3 && (strings.Contains(name, typed) || strings.Contains(typed, name)) {
			d = min(d, 2)
		}
		if d < least {
			best, least = name, d
		}
	}
	if best == "" {
		return fmt.Errorf("unknown key %.64q; the keys are %s", key, strings.Join(known, ", "))
	}
	return fmt.Errorf("unknown key %.64q; did you mean %q?", key, best)
}

// distance counts the insertions, deletions and changes between two words.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
