package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/apprfs/apprfs/internal/admin/config"
	"github.com/apprfs/apprfs/internal/admin/control"
	"github.com/apprfs/apprfs/internal/pool/fileinfo"
	"github.com/apprfs/apprfs/internal/tend/sketch"
)

// videoFlags are the mount flags for damaged videos and sketches.
type videoFlags struct{ damaged, sketch, cache string }

func (f *videoFlags) register(set *pflag.FlagSet) {
	set.StringVar(&f.damaged, "damaged", "conceal", "what a damaged video gives for lost frames: conceal, restored or error")
	set.StringVar(&f.sketch, "sketch", "auto", "keep a small copy of each video to restore lost frames from: auto (when ffmpeg is installed), full (4% of each video, for a better picture) or off")
	set.StringVar(&f.cache, "restore-cache", "10GiB", "`size` of the state directory's cache of restored videos; 0 restores none in the background")
}

func (f *videoFlags) apply(d *daemon) error {
	switch strings.ToLower(strings.TrimSpace(f.damaged)) {
	case "conceal":
	case "restored":
		d.tendOpts.Video.InPlace = true
	case "error":
		d.poolOpts.NoConceal = true
	default:
		return fmt.Errorf("--damaged cannot be %q; the choices are conceal, restored and error", f.damaged)
	}
	switch strings.ToLower(strings.TrimSpace(f.sketch)) {
	case "auto":
		d.tendOpts.Video.Sketch = true
	case "full":
		d.tendOpts.Video.Sketch, d.tendOpts.Video.FullSketch = true, true
	case "off":
	default:
		return fmt.Errorf("--sketch cannot be %q; the choices are auto, full and off", f.sketch)
	}
	size, err := config.ParseSize(f.cache)
	if err != nil {
		return fmt.Errorf("--restore-cache cannot be %q; give a size such as 20G, or 0", f.cache)
	}
	d.tendOpts.Video.Cache = size
	if size == 0 && d.tendOpts.Video.InPlace {
		return errors.New("--damaged restored serves copies from the cache, so --restore-cache cannot be 0")
	}
	return nil
}

func printVideoStatus(w io.Writer, s control.VideoStatus) {
	backlog := func(waiting int64, left string, failed int64) (text string) {
		if waiting > 0 {
			text = fmt.Sprintf(", %d waiting%s", waiting, left)
		}
		if failed > 0 {
			text += fmt.Sprintf(", %d failed (apprfs info says why)", failed)
		}
		return text
	}
	if k := s.Sketches; k.On {
		fmt.Fprintf(w, "Sketches:\t%s, %s%s\n", plural(int(k.Videos), "video"), bytesText(k.Bytes), backlog(k.Waiting, sketchingLeft(k), k.Failed))
	} else {
		fmt.Fprintf(w, "Sketches:\toff; %d kept, %s\n", k.Videos, bytesText(k.Bytes))
	}
	if r := s.Restored; r.Videos+r.Waiting+r.Failed > 0 {
		fmt.Fprintf(w, "Restored:\t%s in .apprfs/restored, %s of %s%s\n",
			plural(int(r.Videos), "video"), bytesText(r.Bytes), bytesText(r.LimitBytes), backlog(r.Waiting, "", r.Failed))
	}
	if s.Missing != "" {
		fmt.Fprintf(w, "Missing:\t%s\n", printable(s.Missing))
	}
}

func printVideoInfo(w io.Writer, info fileinfo.VideoInfo) {
	stage := func(what string, state fileinfo.Stage, reason string) {
		if reason != "" {
			reason = " (" + printable(reason) + ")"
		}
		fmt.Fprintf(w, "  %s: %s%s\n", what, state, reason)
	}
	if s := info.Sketch; s != nil && s.State == fileinfo.Ready {
		fmt.Fprintf(w, "  sketch: %s, stored as %s\n", bytesText(s.Bytes), bytesText(s.StoredBytes))
	} else if s != nil {
		stage("sketch", s.State, s.Reason)
	}
	if c := info.RestoredCopy; c != nil {
		stage("copy in .apprfs/restored", c.State, c.Reason)
		printCaveats(w, "    ", c.Caveats)
	}
	if info.Restored {
		fmt.Fprintln(w, "  restored: it was adopted in place of a damaged video, and some of its frames are redrawn")
	}
}

func printCaveats(w io.Writer, indent string, caveats []string) {
	for _, caveat := range caveats {
		fmt.Fprintf(w, "%sNot as it was: %s.\n", indent, caveat)
	}
}

// sketchingLeft words the bytes of video that wait for sketches, and how long they will take.
func sketchingLeft(k sketch.Report) string {
	switch {
	case k.WaitingBytes == 0:
		return ""
	case k.SecondsLeft == 0:
		return fmt.Sprintf(" (%s of video)", bytesText(k.WaitingBytes))
	}
	return fmt.Sprintf(" (%s of video, about %s left)", bytesText(k.WaitingBytes), time.Duration(k.SecondsLeft)*time.Second)
}
