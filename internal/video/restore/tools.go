// Package restore makes sketches of videos, and redraws the frames that a video has lost. It reads and writes
// the containers itself, and pipes frames through the system's ffmpeg, in a sandbox. It knows nothing of pools.
package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/apprfs/apprfs/internal/video/restore/sandbox"
)

var (
	// ErrNotInstalled means that ffmpeg or ffprobe is missing or too old. It is no fault of any video.
	ErrNotInstalled = errors.New("sketching and restoring need ffmpeg and ffprobe 5.1 or later on PATH")
	// ErrUnsupported means that a file is not a video of a kind that can be sketched or restored.
	ErrUnsupported = errors.New("not a video that can be restored")
	// ErrNoSketch means that no useful sketch fits in its share of the video's size.
	ErrNoSketch = errors.New("no useful sketch fits in its share of the video's size")
	// ErrBadSketch means that a stored sketch is cut short or corrupt. Discard it and make another.
	ErrBadSketch = errors.New("the sketch is corrupt")
	// ErrExact means that there is no lost frame to restore.
	ErrExact = errors.New("the video has lost no frames, so there is nothing to restore")
)

// Video is a file that classify can split.
type Video struct {
	// Content must not change during a call.
	Content *io.SectionReader
	// Container and Frames are those of classify's Map.
	Container string
	Frames    int64
}

// Tools is an installed ffmpeg. It is safe for concurrent use.
type Tools struct {
	// Idle makes ffmpeg run only when the processor and disks have nothing else to do.
	Idle bool
	// Memory bounds the pictures that wait to be sketched or redrawn. 0 is a sixth of 256 MiB.
	Memory int

	ffmpeg, ffprobe string
	encoders        string // as ffmpeg lists them
}

// Find looks for ffmpeg and ffprobe on PATH and tries ffmpeg in the sandbox. Its errors wrap ErrNotInstalled.
func Find(ctx context.Context) (*Tools, error) {
	t := &Tools{}
	var err error
	if t.ffmpeg, err = locate("ffmpeg"); err == nil {
		t.ffprobe, err = locate("ffprobe")
	}
	var list []byte
	if err == nil {
		// Releases before 5.1 stop at -fps_mode.
		list, err = t.output(ctx, command{args: words("-fps_mode passthrough -encoders")}, 1<<20)
	}
	t.encoders = string(list)
	if err == nil && !t.has("libx264") {
		err = fmt.Errorf("%s was built without libx264", t.ffmpeg)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotInstalled, err)
	}
	return t, nil
}

// Installed fails if ffmpeg or ffprobe is not on PATH. Unlike Find, it runs nothing.
func Installed() error {
	for _, name := range []string{"ffmpeg", "ffprobe"} {
		if _, err := locate(name); err != nil {
			return fmt.Errorf("%w: %w", ErrNotInstalled, err)
		}
	}
	return nil
}

func locate(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", fmt.Errorf("%s is not there; install the ffmpeg package", name)
	}
	return filepath.EvalSymlinks(path)
}

func (t *Tools) memory() int { return cmp.Or(t.Memory, 256<<20/6) }

func (t *Tools) has(encoder string) bool { return strings.Contains(t.encoders, " "+encoder+" ") }

// threads is for each codec. They wait for each other, so it takes one more than there are cores to keep those
// busy. More than four would cost memory that a NAS does not have.
var threads = strconv.Itoa(min(runtime.NumCPU()+1, 4))

// words formats arguments and splits them at spaces. Nothing that a file chose may go in, except as a number.
func words(format string, values ...any) []string {
	return strings.Fields(fmt.Sprintf(format, values...))
}

// work is what a command has to get through. Its limits follow from it.
type work struct {
	pixels int   // of one picture
	frames int64 // to decode or encode
	bytes  int64 // to copy
}

func (w work) limit(j *sandbox.Job) {
	j.Memory = 1<<30 + 300*int64(w.pixels)
	seconds := 60 + float64(w.frames)*float64(w.pixels+100_000)/2e6 + float64(w.bytes)/2e6
	j.CPU = time.Duration(min(seconds, 30*24*3600)) * time.Second
	// Idle work may wait long for its turn, and each stage of a pipeline waits for the others.
	j.Clock = time.Hour + 20*j.CPU
}

// ToolError is a failure of ffmpeg or ffprobe.
type ToolError struct {
	Doing string
	Log   string // the program's last words, which may quote the file
	Err   error
}

func (e *ToolError) Error() string {
	lines := strings.Split(e.Log, "\n")
	return fmt.Sprintf("ffmpeg failed to %s: %v: %q", e.Doing, e.Err, strings.Join(lines[max(len(lines)-3, 0):], "; "))
}

func (e *ToolError) Unwrap() error { return e.Err }
