package quality

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// piece is the seconds of video that are repeated to make the longer ones.
const piece = 10

func parseLengths(list string) (lengths []int, err error) {
	for field := range strings.SplitSeq(list, ",") {
		seconds, err := strconv.Atoi(field)
		if err != nil || seconds <= 0 || seconds%piece != 0 {
			return nil, fmt.Errorf("--seconds cannot be %q; give multiples of %d, such as 20,60", list, piece)
		}
		lengths = append(lengths, seconds)
	}
	return lengths, nil
}

// speed makes 720p H.264 videos of some lengths from a clip, and times the work on each beside plain decoding.
func (b bench) speed(ctx context.Context, clip string, lengths []int) error {
	short := filepath.Join(b.dir, "piece.mp4")
	if err := ffmpeg(ctx, "-i", clip, "-map", "0:V:0", "-vf", "scale=1280:720,fps=30,tpad=stop=-1:stop_mode=clone,format=yuv420p",
		"-t", strconv.Itoa(piece), "-c:v", "libx264", "-preset", "veryfast", "-b:v", "2500k", "-g", "60", short); err != nil {
		return err
	}
	fmt.Println("| Work | Video, s | Clock, s | CPU, s | Times real time | Peak memory, MiB |\n| --- | --- | --- | --- | --- | --- |")
	for _, seconds := range lengths {
		long := filepath.Join(b.dir, "long.mp4")
		if err := ffmpeg(ctx, "-stream_loop", strconv.Itoa(seconds/piece-1), "-i", short, "-c", "copy", long); err != nil {
			return err
		}
		s, err := b.open(long)
		if err != nil {
			return err
		}
		if err := s.lose(s.Delta); err != nil {
			return err
		}
		s.Data, s.Delta = nil, nil
		for _, step := range []struct {
			name string
			do   func() error
		}{
			{"decode only", func() error { return ffmpeg(ctx, "-i", long, "-f", "null", "-") }},
			{"sketch", func() error { return b.sketch(ctx, s) }},
			{"restore every delta frame", func() error { return b.restore(ctx, s) }},
		} {
			debug.FreeOSMemory()
			peak := watchMemory()
			start, before := time.Now(), cpuTime()
			err := step.do()
			clock, cpu, most := time.Since(start).Seconds(), (cpuTime() - before).Seconds(), peak()
			if err != nil {
				return err
			}
			fmt.Printf("| %s | %d | %.1f | %.1f | %.1f | %d |\n", step.name, seconds, clock, cpu, float64(seconds)/clock, most>>20)
		}
	}
	return nil
}

// cpuTime is that of this process and its ended children.
func cpuTime() (sum time.Duration) {
	for _, who := range []int{syscall.RUSAGE_SELF, syscall.RUSAGE_CHILDREN} {
		var u syscall.Rusage
		if syscall.Getrusage(who, &u) == nil {
			sum += time.Duration(u.Utime.Nano() + u.Stime.Nano())
		}
	}
	return sum
}

// watchMemory samples the anonymous memory of this process and its children together, until peak is called.
func watchMemory() (peak func() int64) {
	result := make(chan int64)
	go func() {
		for most := int64(0); ; most = max(most, memory()) {
			select {
			case result <- most:
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	}()
	return func() int64 { return <-result }
}

func memory() (sum int64) {
	paths, _ := filepath.Glob("/proc/[0-9]*/status")
	self := strconv.Itoa(os.Getpid())
	for _, path := range paths {
		status, _ := os.ReadFile(path) // A process that has ended counts for nothing.
		if text := string(status); strings.Contains(text, "\nPid:\t"+self+"\n") || strings.Contains(text, "\nPPid:\t"+self+"\n") {
			_, rest, _ := strings.Cut(text, "RssAnon:")
			var kib int64
			_, _ = fmt.Sscan(rest, &kib)
			sum += kib << 10
		}
	}
	return sum
}
