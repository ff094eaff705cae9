package control

import (
	"context"
	"fmt"
	"iter"
	"net/http"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/apprfs/apprfs/internal/pool"
	"github.com/apprfs/apprfs/internal/pool/trash"
	"github.com/apprfs/apprfs/internal/store/meta"
)

// TrashStatus sums up the trash.
type TrashStatus struct {
	// Seconds is how long deleted files are kept.
	Seconds float64 `json:"seconds"`
	Files   int64   `json:"files"`
	Bytes   int64   `json:"bytes"`
}

func trashStatusOf(p *pool.Pool) TrashStatus {
	totals := p.Trash.Totals()
	return TrashStatus{Seconds: p.Trash.Time().Seconds(), Files: totals.Files, Bytes: totals.Data}
}

// Content says what is in it.
func (t TrashStatus) Content() string {
	if t.Files == 0 {
		return "empty"
	}
	return count(t.Files, "file") + ", " + humanize.IBytes(uint64(t.Bytes))
}

// Time says how long files are kept.
func (t TrashStatus) Time() string {
	const day = 24 * time.Hour
	d := time.Duration(t.Seconds * float64(time.Second))
	if d > 0 && d%day == 0 {
		return count(int64(d/day), "day")
	}
	return pool.TrashText(d)
}

// Borrowers says what holds SpareBytes.
func (s Status) Borrowers() string {
	switch {
	case s.Trash.Bytes == 0:
		return "spare parity"
	case !s.SpareParity:
		return "the trash"
	}
	return "spare parity and the trash"
}

// TrashItem is a deleted name that can be brought back.
type TrashItem struct {
	trash.Item
	// Path stands in for the Item's on the way, because JSON strings cannot carry every name.
	Path []byte
}

type trashPage struct {
	Items []TrashItem
	Next  meta.TrashSerial
}

type offerRequest struct {
	Entry  meta.TrashID
	Parent meta.Ino
}

type emptyRequest struct{ Erase bool }

var (
	trashListRoute  = route[meta.TrashSerial, trashPage]("/trash/list")
	trashOfferRoute = route[offerRequest, trash.Offer]("/trash/offer")
	trashEmptyRoute = route[emptyRequest, TrashStatus]("/trash/empty")
)

func (d Daemon) serveTrash(mux *http.ServeMux) {
	p := d.Pool
	handle(mux, trashListRoute, func(_ context.Context, from meta.TrashSerial) (trashPage, error) {
		items, next, err := p.Trash.List(from, time.Now())
		page := trashPage{Next: next}
		for _, item := range items {
			page.Items = append(page.Items, TrashItem{item, []byte(item.Path)})
		}
		return page, err
	})
	handle(mux, trashOfferRoute, func(_ context.Context, r offerRequest) (trash.Offer, error) { return p.Offers.Make(r.Entry, r.Parent) })
	handle(mux, trashEmptyRoute, func(ctx context.Context, r emptyRequest) (TrashStatus, error) {
		if p.ReadOnly != "" {
			return TrashStatus{}, fmt.Errorf("the pool is read-only: %s", p.ReadOnly)
		}
		before := trashStatusOf(p)
		return before, d.Jobs.EmptyTrash(ctx, r.Erase)
	})
}

// Trash yields what can be brought back, oldest first. An error ends it.
func (c *Client) Trash(ctx context.Context) iter.Seq2[trash.Item, error] {
	return func(yield func(trash.Item, error) bool) {
		for from := meta.TrashSerial(0); ; {
			page, err := ask(ctx, c, trashListRoute, from)
			if err != nil {
				yield(trash.Item{}, err)
				return
			}
			for _, item := range page.Items {
				item.Item.Path = string(item.Path)
				if !yield(item.Item, nil) {
					return
				}
			}
			if page.Next == 0 {
				return
			}
			from = page.Next
		}
	}
}

// Offer has the part of a deleted name's path that belongs in the directory parent offered there.
func (c *Client) Offer(ctx context.Context, entry meta.TrashID, parent meta.Ino) (trash.Offer, error) {
	return ask(ctx, c, trashOfferRoute, offerRequest{entry, parent})
}

// EmptyTrash frees it all, and returns what was in it. With erase, no shard keeps deleted bytes afterwards.
func (c *Client) EmptyTrash(ctx context.Context, erase bool) (TrashStatus, error) {
	return ask(ctx, c, trashEmptyRoute, emptyRequest{erase})
}
