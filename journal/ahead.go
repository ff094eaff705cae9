package journal

// CommitAhead runs fn on the committed keys alone, and makes its changes durable ahead of all that wait for Commit.
// Other transactions see no change. It is for deletes that must free room before the frozen batch can be
// committed, so it may use all of the ballast. It must not run beside Freeze or Commit.
func (j *Journal) CommitAhead(fn func(*Tx) error) error {
	j.wake()
	return j.mending(func() (*index, error) {
		j.logMu.Lock()
		defer j.logMu.Unlock()
		return j.index, j.commitAhead(fn)
	})
}

func (j *Journal) commitAhead(fn func(*Tx) error) error {
	if err := j.Lagging(); err != nil {
		return err // the index is not what has been committed
	} else if j.index == nil {
		return errUnreadable
	} else if err := j.index.checkRoom(); err != nil {
		return err
	} else if err := j.dropNeedlessDeletes(); err != nil {
		return err
	}
	early := &layer{}
	if err := (&Tx{j: j, newer: early, older: &layer{}, writable: true}).run(fn); err != nil {
		return err
	}
	next, err := j.index.batchOf(early.changes(), false)
	if err != nil {
		return err
	} else if err := j.keepInView(next.changes); err != nil {
		return err
	}
	logged, err := j.log.append(next, freesRoom)
	if !logged {
		return err
	} else if failed := j.applyLogged(next); failed != nil {
		return failed
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, c := range next.changes {
		j.frozen.dropIfEqual(c)
	}
	return err
}

// dropNeedlessDeletes takes from the frozen batch the deletes of keys that are not committed. They would never be
// logged, but would fill the memory that further deletes need.
func (j *Journal) dropNeedlessDeletes() error {
	var changes []change
	j.Exclusively(func() {
		if !j.pruned {
			changes = j.frozen.changes()
		}
	})
	for _, c := range changes {
		if c.value != nil {
			continue
		}
		committed, err := j.index.get(c.key)
		if err != nil {
			return err
		} else if committed == nil {
			j.Exclusively(func() { j.frozen.unset(c.key) })
		}
	}
	j.Exclusively(func() { j.pruned = true })
	return nil
}

// keepInView gives the frozen batch the present values of keys that are about to change below it.
func (j *Journal) keepInView(changes []change) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, c := range changes {
		if _, overridden := j.frozen.tree.Get(c.key); overridden {
			continue
		}
		present, err := j.index.get(c.key)
		if err != nil {
			return err
		}
		j.frozen.set(c.key, present)
	}
	return nil
}
