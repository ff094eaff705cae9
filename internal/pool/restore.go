package pool

import "github.com/apprfs/apprfs/internal/store/meta"

// Offered returns what the trash offers under a ticket, as it will look once it has its name, or nil.
func (p *Pool) Offered(dir meta.Ino, ticket string) *meta.Inode {
	ino, offered := p.Offers.Lookup(dir, ticket)
	if !offered {
		return nil
	}
	n, err := p.Stat(ino)
	if err != nil {
		return nil
	}
	n.Links = max(1, n.Links)
	return n
}

// TakeOffer gives what the trash offers under a ticket its old name, which must be free.
func (p *Pool) TakeOffer(parent meta.Ino, ticket, name string) error {
	return p.update(func(tx *meta.Tx) error {
		dir, err := directory(tx, parent, name)
		if err != nil {
			return err
		}
		n, oldName, private, err := p.Offers.Take(tx, parent, ticket)
		switch {
		case err != nil:
			return ErrStale
		case name != oldName:
			return ErrInvalid
		case private && n.Links > 0:
			return ErrNotPermitted // closing it would change it under its other names too
		case private:
			n.Mode &^= 0o077
			chmodACL(tx, n)
		}
		if n.IsDir() {
			n.Links++
			dir.Links++
		}
		return p.link(tx, dir, name, n)
	})
}
