package restore

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/apprfs/apprfs/internal/video/restore/sandbox"
)

// listingFD is the descriptor on which a command lists its packets.
const listingFD = 3

// command is one run of ffmpeg.
type command struct {
	doing string // completes "ffmpeg failed to"
	probe bool   // run ffprobe instead
	args  []string
	work  work
	feed  func(io.Writer) error // writes its standard input
}

// process is a running command.
type process struct {
	stdout, listing *bufio.Reader
	// spare holds buffers that the caller has done with, for the next packets.
	spare [][]byte
	// wait returns the command's failure, once it has ended by itself. stop ends it and must always be called.
	wait func() error
	stop func()
}

func (t *Tools) start(ctx context.Context, c command) (*process, error) {
	var pipes [3]struct{ ours, theirs *os.File } // standard input, standard output, listing
	closeOurs := func() { closeAll(pipes[0].ours, pipes[1].ours, pipes[2].ours) }
	defer func() { closeAll(pipes[0].theirs, pipes[1].theirs, pipes[2].theirs) }()
	for i := range pipes {
		r, w, err := pipe()
		if err != nil {
			closeOurs()
			return nil, err
		}
		pipes[i].ours, pipes[i].theirs = r, w
		if i == 0 {
			pipes[i].ours, pipes[i].theirs = w, r
		}
	}
	job := sandbox.Job{
		Path: t.ffmpeg, Args: append(words("-v error -hide_banner -nostdin"), c.args...), Idle: t.Idle,
		Stdin: pipes[0].theirs, Stdout: pipes[1].theirs,
		Files: []*os.File{pipes[2].theirs},
	}
	if c.probe {
		job.Path = t.ffprobe
		job.Args = append(words("-v error"), c.args...)
	}
	c.work.limit(&job)
	inner, cancel := context.WithCancel(ctx)
	child, err := sandbox.Start(inner, job)
	if err != nil {
		cancel()
		closeOurs()
		return nil, err
	}

	var feedErr error
	fed := make(chan struct{})
	go func() {
		defer close(fed)
		defer closeAll(pipes[0].ours)
		if c.feed != nil {
			feedErr = c.feed(pipes[0].ours)
		}
	}()
	p := &process{stdout: bufio.NewReader(pipes[1].ours), listing: bufio.NewReader(pipes[2].ours)}
	p.wait = func() error {
		log, err := child.Wait()
		<-fed
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if feedErr != nil && !errors.Is(feedErr, syscall.EPIPE) {
			return feedErr
		}
		if err = cmp.Or(err, feedErr); err != nil {
			return &ToolError{cmp.Or(c.doing, "start"), log, err}
		}
		return nil
	}
	p.stop = func() {
		cancel()
		_, _ = child.Wait() // Whoever cares has called wait.
		closeOurs()
		<-fed
	}
	return p, nil
}

// output runs c and returns its standard output, which may be up to limit bytes long.
func (t *Tools) output(ctx context.Context, c command, limit int64) ([]byte, error) {
	p, err := t.start(ctx, c)
	if err != nil {
		return nil, err
	}
	defer p.stop()
	out, err := io.ReadAll(io.LimitReader(p.stdout, limit+1))
	if int64(len(out)) > limit {
		return nil, fmt.Errorf("%w: asked to %s, ffmpeg wrote over %d bytes", ErrUnsupported, c.doing, limit)
	}
	return out, cmp.Or(p.wait(), err)
}

// pipe returns a pipe that holds most of a picture, so that its two ends seldom wait for each other.
func pipe() (r, w *os.File, err error) {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		return nil, nil, fmt.Errorf("make a pipe: %w", err)
	}
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, 1<<20) // A small pipe is only slower.
	return os.NewFile(uintptr(fds[0]), "pipe"), os.NewFile(uintptr(fds[1]), "pipe"), nil
}

// closeAll is for pipes, which have nothing to flush. Nil and closed files are passed over.
func closeAll(files ...*os.File) {
	for _, f := range files {
		_ = f.Close()
	}
}
