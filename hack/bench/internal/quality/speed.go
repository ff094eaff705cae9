package quality

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

// speed times the work on each video beside plain decoding.
func (b bench) speed(ctx context.Context, paths []string, restoring bool) error {
	debug.SetMemoryLimit(pool.DefaultMemory * 3 / 4) // as the daemon does
	rig.Header("Video", "Work", "Frames", "Clock, s", "CPU, s", "Clock, of decoding's", "CPU, of decoding's", "Peak MiB: apprfs", "with ffmpeg")
	for _, path := range paths {
		s, err := b.open(path)
		if err != nil {
			return err
		}
		// The first GOP loses every delta frame, and the second has a short gap.
		lost := slices.DeleteFunc(slices.Clone(s.Delta), func(f damage.Frame) bool { return f.GOP > 0 })
		if i := slices.IndexFunc(s.Delta, func(f damage.Frame) bool { return f.GOP == 1 && !f.Reference }); i >= 0 {
			lost = append(lost, s.Delta[i])
		}
		if err := s.lose(lost); err != nil {
			return err
		}
		s.Data, s.Delta = nil, nil
		steps := []struct {
			name string
			do   func() error
		}{
			{"decode", func() error { return ffmpeg(ctx, "-i", s.original, "-an", "-f", "null", "-") }},
			{"sketch", func() error { return b.sketch(ctx, s) }},
			{"restore two GOPs", func() error { return b.restore(ctx, s) }},
		}
		if !restoring {
			steps = steps[:2]
		}
		var decodeClock, decodeCPU float64
		for _, step := range steps {
			debug.FreeOSMemory()
			peak := watchMemory()
			start, before := time.Now(), cpuTime()
			err := step.do()
			clock, cpu, most := time.Since(start).Seconds(), (cpuTime() - before).Seconds(), peak()
			if err != nil {
				return err
			}
			decodeClock, decodeCPU = cmp.Or(decodeClock, clock), cmp.Or(decodeCPU, cpu)
			fmt.Printf("| %s | %s | %d | %.1f | %.1f | %.2f | %.2f | %d | %d |\n",
				filepath.Base(path), step.name, s.Frames, clock, cpu, clock/decodeClock, cpu/decodeCPU, most.own>>20, most.all>>20)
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

// resident is the anonymous memory of this process, and of it and its children together.
type resident struct{ own, all int64 }

// watchMemory samples that until peak is called.
func watchMemory() (peak func() resident) {
	result := make(chan resident)
	go func() {
		for most := (resident{}); ; {
			select {
			case result <- most:
				return
			case <-time.After(200 * time.Millisecond):
				now := memory()
				most = resident{max(most.own, now.own), max(most.all, now.all)}
			}
		}
	}()
	return func() resident { return <-result }
}

func memory() (sum resident) {
	paths, _ := filepath.Glob("/proc/[0-9]*/status")
	self := strconv.Itoa(os.Getpid())
	for _, path := range paths {
		status, _ := os.ReadFile(path) // A process that has ended counts for nothing.
		text := string(status)
		if own := strings.Contains(text, "\nPid:\t"+self+"\n"); own || strings.Contains(text, "\nPPid:\t"+self+"\n") {
			_, rest, _ := strings.Cut(text, "RssAnon:")
			var kib int64
			_, _ = fmt.Sscan(rest, &kib)
			if sum.all += kib << 10; own {
				sum.own = kib << 10
			}
		}
	}
	return sum
}
