package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/apprfs/apprfs/internal/video/restore/sandbox"
)

// Job is a damaged video to restore.
type Job struct {
	// Video is the concealed file, with stand-ins for its lost frames.
	Video Video
	// Lost is what LostIn gives for each window that has lost bytes, in any order.
	Lost []Lost
	// Sketch may be nil. Segments that are missing, corrupt or of another video are done without.
	Sketch *io.SectionReader
	// Out is an empty regular file, open for writing. Under root it belongs to user 65534 until Restore returns,
	// so it should have no name yet (O_TMPFILE), or be in a directory that only its owner can enter.
	Out *os.File
	// Progress may be nil. It is given an estimate that rises from 0 to 1, by one goroutine at a time.
	Progress func(done float64)
}

// Restore writes to j.Out the video with its lost frames redrawn, in the same kind of container and the same
// codecs. If it fails, it leaves j.Out empty. It does not sync j.Out.
func (t *Tools) Restore(ctx context.Context, j Job) error {
	if len(j.Lost) == 0 {
		return ErrExact
	}
	if info, err := j.Out.Stat(); err != nil || !info.Mode().IsRegular() || info.Size() > 0 {
		return cmp.Or(err, errors.New("the restored video needs an empty regular file to go in"))
	}
	src, err := t.probe(ctx, j.Video)
	if err != nil {
		return err
	}
	splicers, err := t.splicers(src, j)
	if err != nil {
		return err
	}
	if src.raw() {
		out := io.NewOffsetWriter(j.Out, 0)
		splicers[0].write = func(p packet) error { _, err := out.Write(p.data); return err }
		err = splicers[0].run(ctx)
	} else {
		err = t.mux(ctx, src, splicers, j.Out)
	}
	if err != nil {
		return errors.Join(err, j.Out.Truncate(0))
	}
	if j.Progress != nil {
		j.Progress(1)
	}
	return nil
}

// splicers returns one for each damaged track.
func (t *Tools) splicers(src *source, j Job) ([]*splicer, error) {
	byTrack := map[int][]Lost{}
	for _, l := range j.Lost {
		byTrack[l.Track] = append(byTrack[l.Track], l)
	}
	videos := slices.DeleteFunc(slices.Clone(src.streams), func(st stream) bool { return !st.isVideo() })
	m := &meter{report: j.Progress}
	var all []*splicer
	for _, number := range slices.Sorted(maps.Keys(byTrack)) {
		if number < 0 || number >= len(videos) {
			return nil, fmt.Errorf("%w: ffmpeg finds no video track %d in it", ErrUnsupported, number+1)
		}
		tr, err := src.track(videos[number])
		if err != nil {
			return nil, err
		}
		if !t.has(tr.codec.encoder) {
			return nil, fmt.Errorf("%w: it needs an ffmpeg that was built with %s", ErrUnsupported, tr.codec.encoder)
		}
		m.expect(tr, len(byTrack[number]))
		all = append(all, &splicer{
			tools: t, track: tr, losses: newLosses(tr, byTrack[number]), progress: m.add,
			guide: &guide{tools: t, track: tr, sketch: j.Sketch},
		})
	}
	return all, nil
}

// mux puts the splicers' tracks together with all the rest of the video.
func (t *Tools) mux(ctx context.Context, src *source, splicers []*splicer, out *os.File) (err error) {
	giveBack, err := sandbox.Lend(out)
	if err != nil {
		return fmt.Errorf("let ffmpeg write the restored video: %w", err)
	}
	defer func() { err = cmp.Or(err, giveBack()) }()

	c := command{doing: "write the restored video", args: muxing(src, splicers), video: src.File, result: out}
	var ours []*os.File
	defer func() { closeAll(slices.Concat(ours, c.tracks)...) }()
	for _, s := range splicers {
		r, w, err := pipe()
		if err != nil {
			return err
		}
		ours = append(ours, w)
		c.tracks = append(c.tracks, r)
		whole := s.track.whole()
		c.work = work{max(c.work.pixels, whole.pixels), c.work.frames + whole.frames, whole.bytes}
	}
	group, ctx := errgroup.WithContext(ctx)
	muxer, err := t.start(ctx, c)
	if err != nil {
		return err
	}
	defer muxer.stop()
	closeAll(c.tracks...)
	group.Go(muxer.wait)
	for i, s := range splicers {
		f := &feed{w: ours[i], track: s.track}
		s.write = func(p packet) error {
			if !src.timed() {
				p.pts = p.dts
			}
			return f.write(p)
		}
		group.Go(func() error {
			err := s.run(ctx)
			if err == nil {
				err = f.flush()
			}
			if err == nil {
				return ours[i].Close()
			}
			if _, theirs := errors.AsType[*ToolError](err); !theirs && errors.Is(err, syscall.EPIPE) {
				return cmp.Or(muxer.wait(), err)
			}
			return err
		})
	}
	return group.Wait()
}

var flagName = regexp.MustCompile(`^[a-z_]+$`)

func muxing(src *source, splicers []*splicer) []string {
	inputs := append(words("-y -copyts"), src.input()...)
	outputs := words("-c copy -copytb 1 -map_metadata 0 -map_chapters 0 -max_muxing_queue_size 4096")
	for i := range splicers {
		inputs = append(inputs, feedInput(trackFD+i)...)
	}
	count := 0
	for _, st := range src.streams {
		if !src.keeps(st) {
			continue
		}
		flags := []string{}
		for name, set := range st.Disposition {
			if set != 0 && flagName.MatchString(name) {
				flags = append(flags, name)
			}
		}
		from := fmt.Sprintf("0:%d", st.Index)
		if i := slices.IndexFunc(splicers, func(s *splicer) bool { return s.track.Index == st.Index }); i >= 0 {
			tr := splicers[i].track
			from = fmt.Sprintf("%d:0", i+1)
			outputs = append(outputs, tr.colourTags(fmt.Sprintf(":%d", count))...)
			if src.Container == "mp4" && tr.codec.mp4Tag != "" {
				outputs = append(outputs, words("-tag:%d %s", count, tr.codec.mp4Tag)...)
			}
			if end := float64(tr.Start+tr.Length) * tr.base.float(); src.Container == "mp4" && tr.Length > 0 {
				// The last frame ends where it did, though an edit list may cut it short.
				left := fmt.Sprintf("round(%.6f/TB-PTS)", end)
				outputs = append(outputs, words(`-bsf:%d setts=pts=PTS:dts=DTS:duration=if(between(%s\,0\,%.6f/TB)\,max(%[2]s\,1)\,DURATION)`,
					count, left, 1.5/tr.rate.float())...)
			}
			if src.Container == "avi" {
				tag, _ := strconv.ParseUint(tr.Tag, 0, 32)
				outputs = append(outputs, words("-r:%d %d/%d -tag:%[1]d %[4]d", count, tr.base.den, tr.base.num, tag)...)
			}
		}
		if src.Container == "matroska" && st.Codec == "opus" && st.Padding == nil && st.Start < 0 {
			// Before release 6, which reports the padding, ffmpeg takes Opus's delay off on reading and does not put it back.
			delay := float64(-st.Start) * parseRatio(st.TimeBase).float()
			outputs = append(outputs, words("-bsf:%d setts=ts=TS+round(%.6f/TB)", count, delay)...)
		}
		outputs = append(outputs, words("-map %s -map_metadata:s:%d 0:s:%d -disposition:%[2]d %[4]s",
			from, count, st.Index, cmp.Or(strings.Join(flags, "+"), "0"))...)
		count++
	}
	if src.Container == "mp4" {
		tr := splicers[0].track
		outputs = append(outputs, words("-movie_timescale %d", tr.movieScale())...)
		if !slices.ContainsFunc(src.streams, func(st stream) bool { return st.isVideo() && st.TimeBase != tr.TimeBase }) {
			outputs = append(outputs, words("-video_track_timescale %d", tr.base.den)...)
		}
	}
	return slices.Concat(inputs, outputs, src.muxer(), words("-protocol_whitelist file file:/proc/self/fd/%d", resultFD))
}

// movieScale is a unit for edit lists in which both the track's times and those of common muxers are whole.
func (t *track) movieScale() int64 {
	const common = 3000
	for scale := t.base.den; scale < 1<<24; scale += t.base.den {
		if scale%common == 0 {
			return scale
		}
	}
	return t.base.den
}

// keeps reports whether ffmpeg can write a stream again. It makes MP4's chapter and timecode tracks anew from the
// metadata, and has no way to write other data tracks, or sound that a transport stream lists but does not carry.
func (s *source) keeps(st stream) bool {
	switch st.Type {
	case "attachment":
		return true
	case "audio":
		return s.Container != "mpegts" || st.Channels > 0
	case "video", "subtitle":
		return true
	}
	return s.Container == "mpegts" && (st.Codec == "klv" || st.Codec == "timed_id3")
}

// meter reports the share of the frames that have been written.
type meter struct {
	report func(float64)

	mu          sync.Mutex
	total, done float64
}

func (m *meter) expect(tr *track, lost int) {
	frames := float64(tr.whole().frames)
	if tr.src.duration == 0 {
		frames = float64(tr.src.size) / 10_000
	}
	m.total += max(frames, float64(lost))
}

func (m *meter) add(frames int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done += float64(frames)
	if m.report != nil {
		m.report(min(m.done/m.total, 0.99))
	}
}
