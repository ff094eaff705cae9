package main

import (
	"context"
	"os"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/tend/schedule"
)

// bar shows one task on standard error, if that is a terminal. A nil bar shows nothing.
type bar struct {
	frame *mpb.Progress
	line  *mpb.Bar
}

func onTerminal() bool {
	_, err := unix.IoctlGetTermios(int(os.Stderr.Fd()), unix.TCGETS)
	return err == nil
}

func newBar(task string) *bar {
	if !onTerminal() {
		return nil
	}
	frame := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40))
	return &bar{frame, frame.AddBar(0,
		mpb.PrependDecorators(decor.Name(task)),
		mpb.AppendDecorators(decor.Percentage(), decor.Name("  "), decor.CountersKibiByte("% .1f of % .1f"), decor.Name("  "), decor.AverageETA(decor.ET_STYLE_GO)),
	)}
}

func (b *bar) set(done, total int64) {
	if b != nil {
		b.line.SetTotal(total, false)
		b.line.SetCurrent(done)
	}
}

// remove takes the bar off the screen.
func (b *bar) remove() {
	if b != nil {
		b.line.Abort(true)
		b.frame.Wait()
	}
}

// withProgress runs a request, and meanwhile shows what the daemon is working on.
func withProgress(ctx context.Context, client *control.Client, request func() error) error {
	if !onTerminal() {
		return request()
	}
	return showWork(func() []schedule.Work {
		status, _ := client.Status(ctx) // the request itself reports a daemon that has gone
		return status.Work
	}, request)
}

func showWork(underWay func() []schedule.Work, request func() error) error {
	done := make(chan error)
	go func() { done <- request() }()
	var shown *bar
	defer func() { shown.remove() }()
	for task := ""; ; {
		select {
		case err := <-done:
			return err
		case <-time.After(250 * time.Millisecond):
		}
		if all := underWay(); len(all) > 0 {
			work := all[0]
			if work.Task != task {
				shown.remove()
				shown = newBar(work.Task)
				task = work.Task
			}
			shown.set(work.Done, work.Total)
		}
	}
}
