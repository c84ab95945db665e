package fusefs

import (
	"fmt"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/venus/internal/journal"
	"github.com/kubecoda/kubecoda/venus/internal/keeper"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// Kept is a mount that has outlived its process. Resume or Abandon must follow.
type Kept struct {
	device  device
	reader  *reader
	journal *journal.Journal
	// unanswered holds the requests that the process had read, and that the kernel still waits for.
	unanswered []*journal.Slot
}

// Recover reads the state of a mount from its files, which it takes over.
func Recover(files keeper.Files) (*Kept, error) {
	if len(files) != 2 {
		files.Close()
		return nil, fmt.Errorf("a mount has %d descriptors", len(files))
	}
	r, err := newReader(device(files[0]))
	if err != nil {
		files.Close()
		return nil, err
	}
	j, err := journal.Open(files[1])
	if err != nil {
		r.close()
		files.Close()
		return nil, err
	}
	k := &Kept{device: r.device, reader: r, journal: j}
	calls := map[uint64]bool{}
	for _, slot := range j.TakeUsedSlots() {
		switch header := decode[fuse.InHeader](slot.Request()); {
		case header.Opcode == opForget || header.Opcode == opBatchForget || header.Opcode == opInterrupt,
			header.Unique == 0 || !k.device.awaits(header.Unique):
			j.FreeSlot(slot)
		default:
			k.unanswered, calls[header.Unique] = append(k.unanswered, slot), true
		}
	}
	k.undoOpens(calls)
	return k, nil
}

// undoOpens drops the handles that the kernel has not been told of. Their calls
// will make new ones.
func (k *Kept) undoOpens(calls map[uint64]bool) {
	inUse := map[int32]bool{}
	for _, h := range k.journal.Handles() {
		if calls[h.Call] {
			k.journal.RemoveHandle(h.ID)
		}
		inUse[h.Backing] = inUse[h.Backing] || !calls[h.Call]
	}
	for id, used := range inUse {
		if id != 0 && !used {
			k.device.closeBacking(id)
		}
	}
}

// Resumed returns what the volume must be opened with. k may be nil.
func (k *Kept) Resumed() (resumed volume.Resumed) {
	if k == nil {
		return resumed
	}
	resumed.Token = k.journal.Mount.Token
	for _, h := range k.journal.Handles() {
		resumed.Handles = append(resumed.Handles, volume.Handle{Node: volume.Node(h.Node), Access: heldAccess(h), IsPassthrough: h.Backing != 0})
	}
	return resumed
}

// IsPaused returns what Mount.SetPaused was last given. k may be nil.
func (k *Kept) IsPaused() bool { return k != nil && k.journal.IsPaused() }

// Resume serves the mount again, from a volume that IsResumed.
func (k *Kept) Resume(v *volume.Volume, config Config) *Mount {
	m, _ := newMount(v, k.reader, k.journal, config)
	for _, h := range k.journal.Handles() {
		node := volume.Node(h.Node)
		if m.fs.paths[node] == nil {
			m.fs.paths[node] = &paths{backing: h.Backing}
		}
		m.fs.paths[node].add(h, +1)
	}
	m.start(k.unanswered)
	return m
}

// Abandon lets go of the mount. It dies unless the keeper still holds it.
func (k *Kept) Abandon() {
	k.journal.Close()
	k.reader.close()
	_ = unix.Close(int(k.device)) // there is nothing to flush
}
