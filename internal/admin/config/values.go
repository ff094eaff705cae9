package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"
)

// Apply sets the flag.
func (s Setting) Apply(flags *pflag.FlagSet) error {
	kind := flags.Lookup(s.Flag).Value.Type()
	for _, value := range s.Values {
		if plain, ok := switches[strings.ToLower(value)]; ok && kind == "bool" {
			value = plain
		}
		err := flags.Set(s.Flag, value)
		if err == nil {
			continue
		} else if wanted, ok := kinds[kind]; ok {
			err = errors.New("give " + wanted)
		} else if cause := errors.Unwrap(err); cause != nil {
			err = cause
		}
		return fmt.Errorf("%s cannot be %.64q; %w", s.Flag, value, err)
	}
	return nil
}

var (
	switches = map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}
	kinds    = map[string]string{"bool": "true or false", "int": "a whole number", "float64": "a number such as 0.2"}
)

// ParseSize reads sizes such as 512M, 1.5 GiB and 268435456.
func ParseSize(text string) (int64, error) {
	// humanize drops commas, and so would read 1,5G as 15G.
	n, err := humanize.ParseBytes(strings.Join(strings.Fields(text), " "))
	if err != nil || n > 1<<60 || strings.Contains(text, ",") {
		return 0, errors.New("give a size such as 512M or 1.5GiB")
	}
	return int64(n), nil
}

var (
	durationPart  = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+)([a-zµ]+)`)
	durationUnits = map[string]time.Duration{
		"ns": 1, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond, "msec": time.Millisecond,
		"millisecond": time.Millisecond, "s": time.Second, "sec": time.Second, "second": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute, "h": time.Hour, "hr": time.Hour, "hour": time.Hour,
		"d": 24 * time.Hour, "day": 24 * time.Hour, "w": 7 * 24 * time.Hour, "week": 7 * 24 * time.Hour,
	}
	errDuration = errors.New("give a duration with its unit, such as 90s, 10 min, 1h30m or 2 days")
)

// ParseDuration reads Go's spellings, and those with spaces, whole words, days and weeks.
func ParseDuration(text string) (time.Duration, error) {
	words := strings.Fields(strings.ToLower(text))
	for i := 1; i < len(words); i++ {
		if strings.ContainsAny(words[i-1][len(words[i-1])-1:], "0123456789.") && strings.ContainsAny(words[i][:1], "0123456789.") {
			return 0, errDuration // "1 30m" is not 130 minutes
		}
	}
	rest, total := strings.Join(words, ""), 0.0
	if rest == "0" {
		return 0, nil
	}
	for more := true; more; more = rest != "" {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, errDuration
		}
		unit, known := durationUnits[part[2]]
		if !known && len(part[2]) > 2 {
			unit, known = durationUnits[strings.TrimSuffix(part[2], "s")]
		}
		n, err := strconv.ParseFloat(part[1], 64)
		total += n * float64(unit)
		if !known || err != nil || total >= math.MaxInt64 {
			return 0, errDuration
		}
		rest = rest[len(part[0]):]
	}
	return time.Duration(math.Round(total)), nil
}

// EaseDurations lets every duration among flags take the spellings of ParseDuration.
func EaseDurations(flags *pflag.FlagSet) {
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Value.Type() == "duration" {
			flag.Value = (easyDuration{flag.Value})
			if flag.DefValue == "0s" {
				flag.DefValue = "0" // which help leaves out
			}
		}
	})
}

type easyDuration struct{ pflag.Value }

func (d easyDuration) Set(text string) error {
	parsed, err := ParseDuration(text)
	if err != nil {
		return err
	}
	return d.Value.Set(parsed.String())
}
