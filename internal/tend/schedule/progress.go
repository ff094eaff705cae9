package schedule

import (
	"slices"
	"sync"
	"time"
)

// Work is a task that is under way, as status reports it.
type Work struct {
	Task  string `json:"task"`
	Done  int64  `json:"done_bytes"`
	Total int64  `json:"total_bytes"`
	// SecondsLeft is an estimate, or 0 before there is one.
	SecondsLeft int64 `json:"seconds_left"`
}

// Progress lists the tasks that are under way. The zero value has none.
type Progress struct {
	mu    sync.Mutex
	tasks []*Task
}

// Task is one entry of a Progress.
type Task struct {
	of         *Progress
	work       Work
	began      time.Time
	doneBefore int64
}

// Begin lists a task, of which some bytes may have been done before.
func (p *Progress) Begin(name string, done, total int64) *Task {
	p.mu.Lock()
	defer p.mu.Unlock()
	t := &Task{of: p, work: Work{Task: name, Done: done, Total: total}, began: time.Now(), doneBefore: done}
	p.tasks = append(p.tasks, t)
	return t
}

// Advance counts more bytes as done.
func (t *Task) Advance(bytes int64) {
	t.of.mu.Lock()
	defer t.of.mu.Unlock()
	t.work.Done = min(t.work.Total, t.work.Done+bytes)
}

// End takes the task off the list.
func (t *Task) End() {
	t.of.mu.Lock()
	defer t.of.mu.Unlock()
	t.of.tasks = slices.DeleteFunc(t.of.tasks, func(o *Task) bool { return o == t })
}

// Work returns the list, which is never nil.
func (p *Progress) Work() []Work {
	p.mu.Lock()
	defer p.mu.Unlock()
	all := []Work{}
	for _, t := range p.tasks {
		w := t.work
		if w.Done > t.doneBefore {
			w.SecondsLeft = 1 + int64(time.Since(t.began).Seconds()*float64(w.Total-w.Done)/float64(w.Done-t.doneBefore))
		}
		all = append(all, w)
	}
	return all
}
