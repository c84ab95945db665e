package volume

import (
	"errors"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/openfile"
	"github.com/kubecoda/kubecoda/venus/internal/powerloss"
)

// Resumed is a mount that has outlived the process that served it.
type Resumed struct {
	// Token is what KeepMount returned, or 0 if there is no such mount.
	Token   uint64
	Handles []Handle
}

// Handle is an open that has yet to be released.
type Handle = openfile.Handle

// recover picks up after the last run, however that ended.
func (v *Volume) recover() error {
	token, hasLostPower := v.config.Resumed.Token, v.config.DB.LastRun() == kv.PowerLost
	if hasLostPower { // a damaged store has gone back, and the kernel has not
		token = 0
	}
	lastMounting, err := v.Mount.Resume(token)
	if err == nil && !v.Mount.IsKept() {
		err = v.Mount.End()
	}
	if err == nil {
		err = v.inodes.Resume()
	}
	if err == nil && v.meta.Totals().Format < cache.Format {
		err = v.migrate(hasLostPower || lastMounting.Differs(v.config.Mounting))
	}
	if err == nil && hasLostPower {
		err = powerloss.Recover(v.meta, v.config.Blobs, v.config.Unsynced, v.config.Logger)
	}
	var handles []Handle
	if err == nil {
		err = v.meta.View(func(c *cache.Cache) error {
			for _, number := range c.Trash() {
				v.trash.Discard(number)
			}
			for _, h := range v.config.Resumed.Handles {
				if v.Mount.IsKept() && !v.streams.Resume(c, h.Node) {
					handles = append(handles, h)
				}
			}
			return nil
		})
	}
	if err != nil {
		return err
	}
	outdated, err := v.files.Recover(handles)
	if err != nil {
		return err
	}
	v.Fetcher.NoteOutdated(outdated...)
	return v.meta.Update(func(c *cache.Cache) error {
		c.ReconsiderPins()
		return nil
	})
}

// Leave is Close for a mount that another process is to resume. Open files stay
// as they are, so a draft is not published.
func (v *Volume) Leave() error {
	defer v.Abort()
	v.meta.Lock()
	defer v.meta.Unlock()
	v.files.SecureAll() // the machine may be restarted instead
	return v.Uses.Flush()
}

// Close ends the writes to the files that are still open, as Detach does, and closes them.
// No call may be under way, and none may follow.
func (v *Volume) Close() error {
	defer v.Abort()
	v.meta.Lock()
	defer v.meta.Unlock()
	return errors.Join(v.files.Detach(), v.Uses.Flush())
}

// Abort is Close as a crash does it: it writes nothing.
func (v *Volume) Abort() {
	v.remote.Close()
	v.leave()
	v.meta.Lock()
	defer v.meta.Unlock()
	v.files.Abort()
}
