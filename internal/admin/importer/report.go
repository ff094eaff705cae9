package importer

import (
	"errors"
	"sync"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/admin/text"
)

// Outcome says why a name is not imported, or with Move, why it stays in its source.
type Outcome string

// The outcomes.
const (
	// Clash means that the pool or another source has something else of that name.
	Clash Outcome = "clash"
	// Changed means that another program has changed the source meanwhile, or is about to.
	Changed Outcome = "changed"
	// Failed means that it could not be read, stored or removed.
	Failed Outcome = "failed"
)

// Finding is one such name.
type Finding struct {
	Outcome   Outcome `json:"outcome"`
	Path      string  `json:"path"`
	PathBytes []byte  `json:"path_bytes,omitempty"`
	Problem   string  `json:"problem"`
}

// verdict is an error about one name that is no failure.
type verdict struct {
	outcome Outcome
	problem string
}

func (v verdict) Error() string { return v.problem }

var (
	errChanged      = verdict{Changed, "it changed while it was being imported"}
	errBeingWritten = verdict{Changed, "another program has it open for writing"}
)

// Summary counts names other than directories.
type Summary struct {
	// Files and Bytes are what has been put in the pool, or in a dry run would be.
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
	// Present are those that the pool, or an earlier source, has already.
	Present int64 `json:"already_there"`
	// Removed are those that have been removed from the sources.
	Removed int64 `json:"removed"`
	Clashes int64 `json:"clashes"`
	Changed int64 `json:"changed"`
	Failed  int64 `json:"failed"`
	// Forecast comes with a dry run.
	*control.Forecast
}

// Findings counts them all.
func (s Summary) Findings() int64 { return s.Clashes + s.Changed + s.Failed }

// Progress is how far an import has come. While Surveying, only the totals grow.
type Progress struct {
	Surveying         bool
	Files, TotalFiles int64
	Bytes, TotalBytes int64
}

// Share is the part of the work that is done, from 0 to 1.
func (p Progress) Share() float64 {
	// Making a file takes about as long as writing this much.
	const perFile = 64 << 10
	return min(1, float64(p.Bytes+p.Files*perFile)/float64(max(1, p.TotalBytes+p.TotalFiles*perFile)))
}

// tally keeps the counts of one import.
type tally struct {
	mu    sync.Mutex
	found func(Finding)
	sum   Summary
	done  Progress
}

func (t *tally) count(change func(*Summary, *Progress)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.sum, &t.done)
}

func (t *tally) summary() Summary {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sum
}

func (t *tally) progress() Progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.done
}

func (t *tally) report(path string, err error) {
	outcome := Failed
	if v, ok := errors.AsType[verdict](err); ok {
		outcome = v.outcome
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	switch outcome {
	case Clash:
		t.sum.Clashes++
	case Changed:
		t.sum.Changed++
	default:
		t.sum.Failed++
	}
	t.found(Finding{Outcome: outcome, Path: path, PathBytes: text.Exact(path), Problem: text.Line(err.Error())})
}
