// Package clips gives tests their videos: small ones made with ffmpeg, and those in $APPRFS_TEST_VIDEOS.
package clips

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Spec describes a clip of a moving test pattern at 25 frames a second. Only Name is required.
type Spec struct {
	// Name is the file's name. Its extension chooses the container.
	Name    string
	Seconds float64 // default 4
	Size    string  // default "320x180"
	// Video is ffmpeg's options for the video, divided by spaces; default H264.
	Video string
	// Audio is the same for a tone; "" for none.
	Audio string
	// Extra is further output options, such as "-movflags +faststart".
	Extra string
}

// Options for Spec.Video, each with a key frame every second, and for Spec.Audio.
const (
	H264  = "-c:v libx264 -preset veryfast -g 25 -sc_threshold 0"
	HEVC  = "-c:v libx265 -preset ultrafast -crf 22 -x265-params log-level=error:keyint=25:scenecut=0"
	AV1   = "-c:v libaom-av1 -usage realtime -cpu-used 8 -g 25 -b:v 400k"
	VP8   = "-c:v libvpx -deadline realtime -cpu-used 8 -g 25 -b:v 400k"
	VP9   = "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 25 -b:v 400k"
	MPEG2 = "-c:v mpeg2video -g 25 -bf 2 -q:v 5"
	MPEG4 = "-c:v mpeg4 -g 25 -bf 2 -q:v 5"

	AAC  = "-c:a aac -aac_coder fast -b:a 32k"
	AC3  = "-c:a ac3 -b:a 48k"
	Opus = "-c:a libopus -compression_level 0 -b:a 24k"
)

// Make encodes a clip into a temporary directory and returns its path.
func Make(t testing.TB, s Spec) string {
	t.Helper()
	if s.Seconds == 0 {
		s.Seconds = 4
	}
	if s.Size == "" {
		s.Size = "320x180"
	}
	if s.Video == "" {
		s.Video = H264
	}
	input := fmt.Sprintf("-f lavfi -i testsrc2=size=%s:rate=25:duration=%g", s.Size, s.Seconds)
	if s.Audio != "" {
		input += fmt.Sprintf(" -f lavfi -i sine=frequency=440:sample_rate=48000:duration=%g", s.Seconds)
	}
	path := filepath.Join(t.TempDir(), s.Name)
	options := strings.Join([]string{input, "-threads 1", s.Video, s.Audio, s.Extra}, " ")
	FFmpeg(t, append(strings.Fields(options), path)...)
	return path
}

// Shared returns the paths of the videos in $APPRFS_TEST_VIDEOS, or none if it is not set.
func Shared(t testing.TB) []string {
	t.Helper()
	dir := os.Getenv("APPRFS_TEST_VIDEOS")
	if dir == "" {
		return nil
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		t.Fatalf("APPRFS_TEST_VIDEOS: %v", err)
	}
	var paths []string
	for _, e := range entries {
		if !e.IsDir() && !slices.Contains([]string{".tsv", ".txt", ".md"}, filepath.Ext(e.Name())) {
			paths = append(paths, filepath.Join(dir, e.Name()))
		}
	}
	return paths
}

// Read returns a file's bytes.
func Read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// Write puts data in a temporary file of that name and returns its path.
func Write(t testing.TB, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// FFmpeg runs ffmpeg, which must succeed, and returns its output and its error messages. Files must be given by
// absolute paths, and each input after -i. The same run on the same bytes is done only once, unless a file is on a mount.
func FFmpeg(t testing.TB, args ...string) (stdout []byte, messages string) {
	t.Helper()
	return run(t, "ffmpeg", append([]string{"-nostdin", "-y"}, args...))
}

// FFprobe is like FFmpeg.
func FFprobe(t testing.TB, args ...string) []byte {
	t.Helper()
	out, _ := run(t, "ffprobe", args)
	return out
}

func run(t testing.TB, tool string, args []string) (stdout []byte, messages string) {
	t.Helper()
	args = append([]string{"-v", "error"}, args...)
	in, err := identify(tool, args)
	if err != nil {
		t.Fatal(err)
	}
	r, found, err := in.recall()
	if !found {
		var stderr bytes.Buffer
		cmd := exec.Command(tool, args...)
		cmd.Stderr = &stderr
		if stdout, err = cmd.Output(); err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
		}
		r = result{Stdout: stdout, Stderr: stderr.Bytes()}
		err = in.remember(r)
	}
	if err != nil {
		t.Fatalf("the cache of clips: %v", err)
	}
	return r.Stdout, string(r.Stderr)
}
