package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/apprfs/apprfs/hack/bench/internal/rig"
)

// inputs are the files that are copied into each filesystem. They are made once.
type inputs struct {
	tarball, video string
	videoSize      int64
	treeFiles      int // directories included
}

// packTree makes a tarball in dir of a source tree; "" is Go's.
func (in *inputs) packTree(dir, source string) error {
	if source == "" {
		goroot, err := rig.Output("go", "env", "GOROOT")
		if err != nil {
			return err
		}
		source = filepath.Join(goroot, "src")
	}
	in.tarball = filepath.Join(dir, "src.tar")
	names, err := rig.Output("tar", "-C", source, "-chvf", in.tarball, ".")
	in.treeFiles = strings.Count(names, "\n") + 1
	return err
}

// encodeVideo makes a film of about that size in dir, by repeating a short clip.
func (in *inputs) encodeVideo(dir string, size int64) error {
	clip := filepath.Join(dir, "clip.mkv")
	in.video = filepath.Join(dir, "film.mkv")
	if err := rig.Run("ffmpeg", "-v", "error", "-f", "lavfi", "-i", "testsrc2=s=1280x720:d=4", "-f", "lavfi", "-i", "sine=d=4",
		"-c:v", "libx264", "-preset", "ultrafast", "-g", "50", "-b:v", "8M", "-c:a", "aac", clip); err != nil {
		return err
	}
	if err := rig.Run("ffmpeg", "-v", "error", "-stream_loop", "-1", "-i", clip, "-c", "copy", "-fs", fmt.Sprint(size), in.video); err != nil {
		return err
	}
	info, err := os.Stat(in.video)
	if err == nil {
		in.videoSize = info.Size()
	}
	return err
}
