package control

import (
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/apprfs/apprfs/internal/digest"
	"github.com/apprfs/apprfs/internal/store/meta"
	"github.com/apprfs/apprfs/internal/tend/readback"
)

// readBackChunk is how many inode numbers fit in a request.
const readBackChunk = maxRequest / 24

var (
	homesRoute    = route[none, Homes]("/homes")
	readBackRoute = route[readBackRequest, []readback.Result]("/read-back")
	forecastRoute = route[Load, Forecast]("/forecast")
)

// Homes are the directories that a pool is kept in, as bytes.
type Homes struct {
	// Disks are the local ones that are there now.
	Disks    [][]byte
	StateDir []byte
}

type readBackRequest struct {
	Seed  digest.Seed
	Files []meta.Ino
}

func (d Daemon) serveImport(mux *http.ServeMux) {
	handle(mux, homesRoute, func(context.Context, none) (Homes, error) {
		homes := Homes{StateDir: []byte(d.Pool.StateDir)}
		for _, m := range d.Pool.Members.All() {
			if m.Disk.Readable() && !m.Disk.Remote() {
				homes.Disks = append(homes.Disks, []byte(m.Disk.Path))
			}
		}
		return homes, nil
	})
	handle(mux, readBackRoute, func(ctx context.Context, r readBackRequest) ([]readback.Result, error) {
		return d.Jobs.ReadBack(ctx, r.Seed, r.Files)
	})
	handle(mux, forecastRoute, func(_ context.Context, load Load) (Forecast, error) { return d.forecast(load) })
}

// Homes says where the pool is kept.
func (c *Client) Homes(ctx context.Context) (Homes, error) { return ask(ctx, c, homesRoute, none{}) }

// Forecast says whether more files would fit.
func (c *Client) Forecast(ctx context.Context, load Load) (Forecast, error) {
	return ask(ctx, c, forecastRoute, load)
}

// ReadBack makes every change so far durable, even if no file is named, and sums up each as the disks give it back.
func (c *Client) ReadBack(ctx context.Context, seed digest.Seed, files []meta.Ino) (all []readback.Result, err error) {
	for first := true; first || len(files) > 0; first = false {
		chunk := files[:min(len(files), readBackChunk)]
		results, err := ask(ctx, c, readBackRoute, readBackRequest{seed, chunk})
		if err != nil {
			return nil, err
		} else if len(results) != len(chunk) {
			return nil, fmt.Errorf("the daemon read back %d files of %d", len(results), len(chunk))
		}
		all = slices.Concat(all, results)
		files = files[len(chunk):]
	}
	return all, nil
}
