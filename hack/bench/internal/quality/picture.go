package quality

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/apprfs/apprfs/internal/video/restore/damage"
)

// scene is a fixed camera on a detailed ground, with a ball that crosses it, a bar that turns, and some grain.
const scene = "mandelbrot=s=640x360:start_scale=0.012:end_scale=0.012:start_x=-0.7453:start_y=0.1127:maxiter=600:outer=normalized_iteration_count," +
	"trim=end_frame=1,hue=s=0.55,eq=brightness=-0.12,loop=-1:1,setpts=N/25/TB[ground];" +
	"color=s=120x120:d=0.04,format=rgba,geq=r='255-hypot(X-42,Y-40)':g='190-1.8*hypot(X-42,Y-40)':b=40:a='255*clip(58-hypot(X-60,Y-60),0,1)'," +
	"loop=-1:1,setpts=N/25/TB[ball];" +
	"color=white:s=150x22,format=rgba,rotate=0.9*t:ow=160:oh=160:c=black@0[bar];" +
	"[ground][bar]overlay=450:20[turning];" +
	"[turning][ball]overlay=x='260-250*cos(t*PI/2)':y='230-150*abs(sin(t*2))',noise=alls=7:allf=t,format=yuv420p"

// picture shows one frame from the middle of a GOP that has lost all its delta frames.
func (b bench) picture(ctx context.Context, out string) error {
	const frame = 131
	clip := filepath.Join(b.dir, "scene.mp4")
	if err := ffmpeg(ctx, "-filter_complex", scene, "-t", "8", "-r", "25", "-c:v", "libx264", "-crf", "20", "-g", "50", "-sc_threshold", "0", clip); err != nil {
		return err
	}
	s, err := b.open(clip)
	if err != nil {
		return err
	}
	if err := b.sketch(ctx, s); err != nil {
		return err
	}
	if err := s.lose(slices.DeleteFunc(s.Delta, func(f damage.Frame) bool { return f.GOP != frame/50 })); err != nil {
		return err
	}
	if err := b.restore(ctx, s); err != nil {
		return err
	}
	var graph string
	for i, label := range []string{"Original", "Concealed", "Restored"} {
		graph += fmt.Sprintf("[%d]select=eq(n\\,%d),scale=480:270:flags=lanczos,format=rgb24,pad=488:310:4:36:white,"+
			"drawtext=text=%s:fontsize=22:x=(w-tw)/2:y=9[p%[1]d];", i, frame, label)
	}
	return ffmpeg(ctx, "-i", s.original, "-i", s.concealed, "-i", s.restored,
		"-filter_complex", graph+"[p0][p1][p2]hstack=3", "-frames:v", "1", "-pred", "mixed", "file:"+out)
}
