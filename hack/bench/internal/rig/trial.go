package rig

import (
	"context"
	"time"
)

// Step is a part of a trial's work.
type Step func() error

// Trial is one turn of one contender. After an error it does nothing more, so a benchmark is a plain list of steps.
type Trial struct {
	// Dir is empty at first, and is deleted afterwards.
	Dir string

	column    string
	table     *Table
	interrupt context.Context
	cleanups  []Step
	err       error
}

// Do runs the steps in order.
func (t *Trial) Do(steps ...Step) {
	for _, step := range steps {
		if !t.Failed() {
			t.err = step()
		}
	}
}

// Failed reports whether a step has failed, or the run was interrupted.
func (t *Trial) Failed() bool {
	if t.err == nil {
		t.err = context.Cause(t.interrupt)
	}
	return t.err != nil
}

// Seconds times the steps.
func (t *Trial) Seconds(steps ...Step) float64 {
	began := time.Now()
	t.Do(steps...)
	return time.Since(began).Seconds()
}

// Record adds a sample to the contender's column.
func (t *Trial) Record(m Measure, value float64) { t.table.add(t.column, m, value) }

// Cleanup has undo run when the trial ends, failed or not. The last one added runs first.
func (t *Trial) Cleanup(undo Step) { t.cleanups = append(t.cleanups, undo) }
