package volume

import (
	"errors"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/changelog"
)

// shipOpenAfter is how long writes to a file that stays open can go unlogged. The
// next sync of the store makes them durable before they are 30 s old.
const shipOpenAfter = 20 * time.Second

// hasUnloggedWrites reports whether the blob has changed since its writes were logged.
func (f *openFile) hasUnloggedWrites(state blob.State) bool {
	// A write that came just before the seal shows in the size, or else is
	// covered by the store that was logged then.
	return !state.IsSealedAt(f.size)
}

// isDrafting reports whether a program is halfway through changing a file.
func (v *Volume) isDrafting(node Node) bool {
	f := v.files[node]
	return f != nil && f.draft && !f.torn && f.isAhead() && !f.isDatabase()
}

// awaitsDraft reports whether a record must wait for a draft of its file. One from before
// the draft need not if its version is spared, or a file that is always being rewritten
// would never be sent.
func (v *Volume) awaitsDraft(node Node, record changelog.Seq) bool {
	return v.isDrafting(node) && !v.files[node].sparesFor(record)
}

func (f *openFile) sparesFor(record changelog.Seq) bool {
	return f != nil && f.previous != 0 && record != 0 && record <= f.previousUpTo
}

// isAhead is hasUnloggedWrites for the blob as it is now. f may be nil.
func (f *openFile) isAhead() bool {
	if f == nil {
		return false
	}
	state, err := f.reader.State()
	return err != nil || f.hasUnloggedWrites(state)
}

// noteWrites logs a store if the blob has been written since the last.
func (v *Volume) noteWrites(node Node, f *openFile) error { return v.note(node, f, false) }

// note is noteWrites; if last, nothing can write the blob any more.
//
// The store is committed before the seal is set. After a crash between the two,
// recover logs it again.
func (v *Volume) note(node Node, f *openFile, last bool) error {
	state, err := f.reader.State()
	if err != nil {
		return err
	}
	written, mappable := f.hasUnloggedWrites(state) && !f.torn, f.mappable
	if last {
		f.mappable = false
	} else if !written {
		return nil
	}
	err = v.meta.Update(func(c *cache.Cache) error {
		if last {
			c.SetWriting(node, false)
		}
		e := c.ByNode(node)
		if e == nil {
			return nil
		}
		if c.Reconsider(e.ID()); !written {
			c.Watch()
			return nil
		}
		if mappable {
			c.Watch() // the kernel does not see writes through a mapping either
		}
		return v.logStore(c, e, f, state)
	})
	if err != nil || !written {
		return err
	}
	if o, isOrphan := v.orphans[node]; isOrphan {
		o.Copy.Size, o.Copy.Unsent, o.Object.Mtime = state.Size, true, state.Mtime
		v.orphans[node] = o
	} else {
		f.counted = state.Bytes
	}
	v.measure(f, state)
	f.size, f.noted = state.Size, time.Now()
	return f.reader.Seal()
}

func (v *Volume) logStore(c *cache.Cache, e *cache.Entry, f *openFile, state blob.State) error {
	if v.secure(f); f.draft {
		v.outbox.spoil(e.ID(), f.blob)
	}
	r := tree.Record{Op: tree.OpStore, Object: e.ID(), Kind: tree.File, Seen: tree.Seen{Content: e.Copy.Content}}
	r.Content = e.View().Content // the new version has no hash until it is shipped
	if state.Written {
		r.Time = v.clock.ofWrite(state.Mtime)
	}
	if err := v.perform(c, r); err != nil {
		return err
	}
	held := e.Copy
	held.Size, held.Bytes, held.Mtime, held.Unsent = state.Size, state.Bytes, e.View().Mtime, true
	c.SetCopy(e, held)
	return nil
}

// measure counts the space that a blob has taken behind the store's back.
func (v *Volume) measure(f *openFile, state blob.State) {
	growth := state.Bytes - f.counted
	v.growth.Add(growth - f.growth)
	f.growth = growth
}

// reviewMappings logs the writes to a file that has no handle left to write
// with, and keeps watching it if a mapping may.
func (v *Volume) reviewMappings(node Node, f *openFile) error {
	mapped := false
	if f.mappable || f.inherited {
		// Without leases the kernel is not given the blob, so cannot map it.
		mapped, _ = f.reader.HasWriters()
	}
	if mapped {
		f.mappable = true
		v.noteRewrite(f)
		return v.publish(node, f)
	}
	defer v.endDraft(f)
	err := v.note(node, f, true)
	if f.published = false; err == nil {
		v.releasePrevious(f)
	}
	return err
}

func (v *Volume) endDraft(f *openFile) {
	if f.draft {
		f.draft = false
		v.wake()
	}
}

// publish logs the writes to a file and lets them be shipped.
func (v *Volume) publish(node Node, f *openFile) error {
	if !f.isWritten() || f.torn {
		return nil
	}
	defer v.endDraft(f)
	if err := v.noteWrites(node, f); err != nil || f.published {
		return err
	}
	err := v.meta.Update(func(c *cache.Cache) error {
		v.secure(f)
		c.SetMark(node, cache.Mark{Published: true})
		return nil
	})
	if f.published = err == nil; f.published {
		v.releasePrevious(f)
	}
	return err
}

// tendWriters measures the files being written, ships those that stay open, and
// lets go of those whose last mapping has gone.
func (v *Volume) tendWriters(now time.Time) (err error) {
	for node, f := range v.files {
		if !f.isWritten() {
			continue
		}
		if f.writers == 0 {
			if mapped, _ := f.reader.HasWriters(); !mapped {
				err = errors.Join(err, v.reviewMappings(node, f), v.closeIfUnused(node))
				continue
			}
		}
		if state, statErr := f.reader.State(); statErr == nil {
			v.measure(f, state)
		}
		if now.Sub(f.noted) >= shipOpenAfter {
			f.noted, f.overdue = now, f.overdue || f.isAhead()
			err = errors.Join(err, v.publish(node, f))
		}
	}
	return err
}
