package manifest

import (
	"fmt"
	"slices"

	"github.com/apprfs/apprfs/internal/testkit/formatreader"
)

// OfDisks describes a pool as the independent reader finds it. It leaves out Tiers.
func OfDisks(p *formatreader.Pool) (Manifest, error) {
	tree, err := p.Tree()
	if err != nil {
		return nil, err
	}
	m := Manifest{}
	for name, n := range tree {
		e := Entry{
			Copied: Copied{
				Mode: fmt.Sprintf("%o", n.Mode), UID: n.UID, GID: n.GID, Device: device(n.Major(), n.Minor()),
				Modified: n.Modified.UTC(), Target: Text(n.Target), Xattrs: p.Xattrs(n.Ino),
			},
			Kept: Kept{Inode: uint64(n.Ino), Links: n.Links, Size: n.Size, Accessed: n.Accessed.UTC(), Changed: n.Changed.UTC(), Born: n.Born.UTC()},
		}
		if n.IsFile() {
			if err := e.addStored(p, n); err != nil {
				return nil, fmt.Errorf("%q: %w", name, err)
			}
		}
		m[Text(name)] = e
	}
	return m, nil
}

func (e *Entry) addStored(p *formatreader.Pool, n formatreader.Inode) error {
	content, err := p.Content(n)
	if err != nil {
		return err
	}
	extents, err := p.Extents(n)
	if err != nil {
		return err
	}
	for _, x := range append(extents, formatreader.Extent{Kind: formatreader.Hole, Start: n.Mapped, End: n.Size}) {
		switch last := len(e.Holes) - 1; {
		case x.Kind == formatreader.Inline:
			e.Stripes = append(e.Stripes, "journal")
		case x.Kind != formatreader.Hole || x.Start == x.End:
		case last >= 0 && e.Holes[last][1] == x.Start:
			e.Holes[last][1] = x.End
		default:
			e.Holes = append(e.Holes, [2]int64{x.Start, x.End})
		}
		for _, piece := range x.Pieces {
			s, err := p.Stripe(piece.Stripe)
			if err != nil {
				return err
			}
			e.Stripes = append(e.Stripes, s.String())
		}
	}
	slices.Sort(e.Stripes)
	e.SHA256, e.Stripes = digest(content), slices.Compact(e.Stripes)
	e.Sketch, _, err = p.Sketch(n.Ino)
	return err
}
