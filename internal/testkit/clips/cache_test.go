package clips

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOnlyTheSameRunOnTheSameBytesIsRecalled(t *testing.T) {
	// This ffmpeg copies its input to its output, and notes that it ran.
	dir := t.TempDir()
	script := "#!/bin/sh\necho >>\"$0.runs\"; echo said >&2; while [ \"$1\" != -i ]; do shift; done; tee \"$3\" <\"$2\"\n"
	if err := os.WriteFile(filepath.Join(dir, "ffmpeg"), []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir+":"+os.Getenv("PATH"))
	t.Setenv("APPRFS_CLIP_CACHE", t.TempDir())
	for _, c := range []struct {
		option, content, output string
		runs                    int
	}{
		{"-an", "one", "a.mp4", 1},
		{"-an", "one", "b.mp4", 1},
		{"-an", "two", "a.mp4", 2},
		{"-vn", "one", "a.mp4", 3},
		{"-an", "one", "a.mkv", 4},
		{"-an", "two", "a.mp4", 4},
	} {
		output := filepath.Join(t.TempDir(), c.output)
		stdout, messages := FFmpeg(t, c.option, "-i", Write(t, "in.ts", []byte(c.content)), output)
		written, runs := Read(t, output), strings.Count(string(Read(t, filepath.Join(dir, "ffmpeg.runs"))), "\n")
		if string(stdout) != c.content || string(written) != c.content || messages != "said\n" || runs != c.runs {
			t.Errorf("%+v: printed %q and %q, and wrote %q, after %d runs", c, stdout, messages, written, runs)
		}
	}
}
