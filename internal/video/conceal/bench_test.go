package conceal

import (
	"bytes"
	"math"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/apprfs/apprfs/internal/testkit/clips"
	"github.com/apprfs/apprfs/internal/video/bitstream/framemap"
)

// BenchmarkAfterLoss loses a burst of frames a third of the way into each GOP of the shared clips. It
// reports the mean luma PSNR of the frames that change, when the rest of the GOP is shown and when it
// is frozen. A frame that is not decoded counts as the one before it.
func BenchmarkAfterLoss(b *testing.B) {
	for _, path := range clips.Shared(b) {
		d := mapBytes(b, clips.Read(b, path))
		if d.m.Reason != "" {
			continue
		}
		for _, burst := range []int{1, 8} {
			b.Run(filepath.Base(path)+"/"+strconv.Itoa(burst), func(b *testing.B) {
				for b.Loop() {
					shown, frozen := psnr(b, path, d.replace(burst)), psnr(b, path, d.replace(math.MaxInt32))
					var sums [2]float64
					var n float64
					for i := range min(len(shown), len(frozen)) {
						if shown[i] < exact && frozen[i] < exact {
							sums[0], sums[1], n = sums[0]+shown[i], sums[1]+frozen[i], n+1
						}
					}
					b.ReportMetric(sums[0]/n, "dB-shown")
					b.ReportMetric(sums[1]/n, "dB-frozen")
				}
			})
		}
	}
}

const exact = 100 // dB

// replace puts stand-ins in place of n frames of each GOP, from a reference frame a third of the way in.
func (d *damaged) replace(n int) []byte {
	out, layout := bytes.Clone(d.data), d.whole().Layout()
	for _, g := range layout.Groups {
		frames := g.Frames[len(g.Frames)/3:]
		for len(frames) > 0 && !frames[0].Reference {
			frames = frames[1:]
		}
		for _, f := range frames[:min(n, len(frames))] {
			for _, u := range f.Units {
				head, _ := readHead(d, &f, u)
				data := standIn(layout.Configs[u.Config], u, head)
				for p := range framemap.Pieces(f.Runs, u.Off, u.Len) {
					copy(out[p.Off:], data[p.At:][:p.Len])
				}
			}
		}
	}
	return out
}

func psnr(b *testing.B, original string, data []byte) (frames []float64) {
	out, _ := clips.FFmpeg(b, "-i", original, "-i", clips.Write(b, filepath.Base(original), data), "-max_error_rate", "1",
		"-lavfi", "[0:v:0][1:v:0]psnr=stats_file=-", "-an", "-f", "null", "-")
	for _, word := range strings.Fields(string(out)) {
		if number, ok := strings.CutPrefix(word, "psnr_y:"); ok {
			v, err := strconv.ParseFloat(number, 64)
			if err != nil {
				b.Fatal(err)
			}
			frames = append(frames, min(v, exact))
		}
	}
	return frames
}
