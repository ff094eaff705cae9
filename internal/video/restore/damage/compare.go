package damage

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"os/exec"
	"strings"
)

// Player decodes the luma of one video track, frame by frame, on a scale of 0 to 1.
type Player struct {
	cmd      *exec.Cmd
	out      *bufio.Reader
	messages bytes.Buffer
	raw      []byte
	depth    int
}

// Play starts decoding a video track, counted from 0. The caller must Close the Player.
func Play(path string, track int) (*Player, error) {
	p := &Player{depth: 8}
	p.cmd = exec.Command("ffmpeg", "-v", "error", "-nostdin", "-noautorotate", "-i", "file:"+path, "-map", fmt.Sprintf("0:V:%d", track),
		"-vf", "extractplanes=y,settb=1,setpts=N", "-enc_time_base", "1", "-fps_mode", "passthrough", "-strict", "-1", "-f", "yuv4mpegpipe", "-")
	p.cmd.Stderr = &p.messages
	out, err := p.cmd.StdoutPipe()
	if err == nil {
		err = p.cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	p.out = bufio.NewReader(out)
	header, _ := p.out.ReadString('\n') // A short one does not scan.
	var width, height int
	if _, err := fmt.Sscanf(header, "YUV4MPEG2 W%d H%d", &width, &height); err != nil {
		return nil, fmt.Errorf("play %s: %w", path, cmp.Or(p.Close(), err))
	}
	if _, bits, deep := strings.Cut(header, " Cmono1"); deep {
		p.depth = 10 + int(bits[0]-'0')
	}
	p.raw = make([]byte, width*height*((p.depth+7)/8))
	return p, nil
}

// Luma is a picture's samples.
type Luma []float32

// Next returns nil after the last frame.
func (p *Player) Next() Luma {
	_, _ = p.out.Discard(len("FRAME\n")) // The next read meets the end too.
	if _, err := io.ReadFull(p.out, p.raw); err != nil {
		return nil
	}
	size, scale := (p.depth+7)/8, 1/float32(int(1)<<p.depth-1)
	luma := make(Luma, len(p.raw)/size)
	for i := range luma {
		v := int(p.raw[i*size])
		if size == 2 {
			v |= int(p.raw[2*i+1]) << 8
		}
		luma[i] = float32(v) * scale
	}
	return luma
}

// Close fails if frames were left unread, or the decoder had anything to say.
func (p *Player) Close() error {
	left, _ := io.Copy(io.Discard, p.out)
	if err := p.cmd.Wait(); err != nil || p.messages.Len() > 0 {
		return errors.Join(fmt.Errorf("ffmpeg says %q", p.messages.String()), err)
	}
	if left > 0 {
		return fmt.Errorf("%d frames too many", left/int64(max(len(p.raw), 1)))
	}
	return nil
}

// MSE is the mean squared difference of two pictures.
func (a Luma) MSE(b Luma) float64 {
	var sum float64
	for i, v := range a {
		sum += float64((v - b[i]) * (v - b[i]))
	}
	return sum / float64(len(a))
}

// PSNR is that of the mean of the frames' errors, in dB. One bad frame pulls it down more than it would a mean of dB.
func PSNR(errors []float64) float64 {
	var sum float64
	for _, e := range errors {
		sum += e
	}
	return -10 * math.Log10(sum/float64(len(errors)))
}

// Compare calls each with the frames of two videos in turn. It fails unless both decode with no message and have
// as many frames.
func Compare(original, other string, track int, each func(original, other Luma)) (err error) {
	a, err := Play(original, track)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, a.Close()) }()
	b, err := Play(other, track)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.Close()) }()
	for n := 0; ; n++ {
		x := a.Next()
		if x == nil {
			return nil
		}
		y := b.Next()
		if len(y) != len(x) {
			return fmt.Errorf("frame %d is missing or of another size", n)
		}
		each(x, y)
	}
}
