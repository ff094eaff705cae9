package clips

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Matrix calls visit in a subtest for every codec in every container that carries it, and then for each shared clip.
func Matrix(t *testing.T, visit func(t *testing.T, path string)) {
	MatrixOf(t, Spec{}, visit)
	for _, path := range Shared(t) {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			visit(t, path)
		})
	}
}

// MatrixOf leaves out the shared clips. The others have the length and size of form, and sound where the container can
// have it. Each codec is encoded only once.
func MatrixOf(t *testing.T, form Spec, visit func(t *testing.T, path string)) {
	for _, c := range []struct{ codec, options, containers string }{
		{"h264", H264, "mp4 mov frag.mp4 mkv live.mkv ts m2ts avi flv h264"},
		{"hevc", HEVC, "mp4 frag.mp4 mkv ts hevc"},
		{"av1", AV1, "mp4 mkv"},
		{"vp8", VP8, "mkv avi"},
		{"vp9", VP9, "mp4 mkv"},
		{"mpeg2", MPEG2, "mp4 mkv ts avi vob mpg"},
		{"mpeg4", MPEG4, "mp4 mkv ts avi"},
	} {
		t.Run(c.codec, func(t *testing.T) {
			t.Parallel()
			source := Make(t, Spec{Name: "source.mkv", Seconds: form.Seconds, Size: form.Size, Video: c.options, Audio: AC3})
			args, dir := []string{"-i", source}, t.TempDir()
			for _, container := range strings.Fields(c.containers) {
				args = slices.Concat(args, muxOptions(c.codec, container), []string{filepath.Join(dir, c.codec+"."+container)})
			}
			FFmpeg(t, args...)
			for _, container := range strings.Fields(c.containers) {
				t.Run(container, func(t *testing.T) { visit(t, filepath.Join(dir, c.codec+"."+container)) })
			}
		})
	}
}

func muxOptions(codec, container string) []string {
	options := "-c copy " + map[string]string{
		"mov":      "-movflags +faststart",
		"frag.mp4": "-movflags +frag_keyframe+delay_moov",
		"live.mkv": "-live 1",
		"flv":      "-c:a aac -b:a 32k -flvflags add_keyframe_index",
	}[container]
	switch {
	case codec == "h264" && container == "avi":
		options += "-bsf:v h264_mp4toannexb"
	case codec == "mpeg4" && container == "ts":
		options += "-bsf:v dump_extra"
	}
	return strings.Fields(options)
}

// Seeds returns a clip of a few KiB for each walker and codec, for fuzzers.
func Seeds(t testing.TB) [][]byte {
	t.Helper()
	args, dir := strings.Fields("-f lavfi -i testsrc2=size=128x64:duration=0.32 -f lavfi -i sine=duration=0.1"), t.TempDir()
	var paths []string
	for _, c := range [][2]string{
		{"h264.mp4", H264 + " " + AAC}, {"frag.mp4", H264 + " -movflags +empty_moov -frag_duration 150000 " + AAC},
		{"h264.ts", H264 + " -coder 0 " + AC3}, {"raw.h264", H264 + " -flags +ildct"}, {"raw.hevc", HEVC + ":info=0"},
		{"hevc.mkv", HEVC + ":info=0 -an"}, {"av1.mp4", AV1 + " -an"}, {"vp8.webm", VP8 + " -an"}, {"vp9.webm", VP9 + " -an"},
		{"mpeg2.m2ts", MPEG2 + " -an"}, {"mpeg4.avi", MPEG4 + " -an"}, {"mpeg4.mp4", MPEG4 + " -an"},
		{"h264.flv", H264 + " " + AAC}, {"mpeg2.vob", MPEG2 + " " + AC3}, {"mpeg2.mpg", MPEG2 + " -an"},
	} {
		paths = append(paths, filepath.Join(dir, c[0]))
		args = slices.Concat(args, []string{"-threads", "1"}, strings.Fields(c[1]), paths[len(paths)-1:])
	}
	FFmpeg(t, args...)
	seeds := make([][]byte, len(paths))
	for i, path := range paths {
		seeds[i] = Read(t, path)
	}
	return seeds
}
