package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend"
	"github.com/apprfs/apprfs/internal/tend/restored"
	"github.com/apprfs/apprfs/internal/tend/sketch"
)

// VideoStatus is the part of a Status about sketches and restored videos.
type VideoStatus struct {
	Sketches sketch.Report   `json:"sketches"`
	Restored restored.Report `json:"restored"`
	// Missing says why ffmpeg cannot be used.
	Missing string `json:"missing,omitempty"`
}

func videoStatusOf(p *pool.Pool, t *tend.Jobs) VideoStatus {
	sketches, err := t.Sketches.Report()
	if err != nil {
		p.Log.WithError(err).Warn("sketches could not be counted")
	}
	return VideoStatus{sketches, t.Restored.Report(), t.FFmpeg.Missing()}
}

var (
	adoptRoute   = route[meta.Ino, meta.Ino]("/adopt")
	caveatsRoute = route[meta.Ino, []string]("/caveats")
)

// restoredPath is followed by an inode number, and answers with the bytes of a video.
const restoredPath = "/restored"

func (d Daemon) serveVideo(mux *http.ServeMux) {
	handle(mux, adoptRoute, d.Jobs.Restored.Adopt)
	handle(mux, caveatsRoute, func(_ context.Context, ino meta.Ino) ([]string, error) { return d.Jobs.Restored.Caveats(ino), nil })
	mux.HandleFunc("GET "+restoredPath+"/{ino}", func(w http.ResponseWriter, req *http.Request) {
		ino, err := strconv.ParseUint(req.PathValue("ino"), 10, 64)
		if err == nil {
			err = d.Jobs.Restored.WithCopy(req.Context(), meta.Ino(ino), func(content *io.SectionReader) error {
				w.Header().Set("Content-Length", strconv.FormatInt(content.Size(), 10))
				w.WriteHeader(http.StatusOK)
				_, _ = io.Copy(w, content) // the client notices an answer that is cut off
				return nil
			})
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	})
}

// Restored waits for a video to be restored, and returns the copy and its size.
func (c *Client) Restored(ctx context.Context, ino meta.Ino) (content io.ReadCloser, size int64, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://apprfs%s/%d", restoredPath, ino), nil)
	if err != nil {
		return nil, 0, err
	}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		conn, _, err := c.dial(ctx)
		return conn, err
	}}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return nil, 0, fmt.Errorf("the daemon did not answer: %w", err)
	} else if resp.StatusCode != http.StatusOK {
		why, err := io.ReadAll(resp.Body)
		return nil, 0, errors.Join(errors.New(strings.TrimSpace(string(why))), err, resp.Body.Close())
	}
	return resp.Body, resp.ContentLength, nil
}

// Adopt makes a video's restored copy the file, for good.
func (c *Client) Adopt(ctx context.Context, ino meta.Ino) error {
	_, err := ask(ctx, c, adoptRoute, ino)
	return err
}

// Caveats lists how the copy that has just been made of a video differs from it, besides in its lost pictures.
func (c *Client) Caveats(ctx context.Context, ino meta.Ino) ([]string, error) {
	return ask(ctx, c, caveatsRoute, ino)
}
