// Package mountstate has the state of a volume's mount: the kernel that is told what
// to forget, the groups that it is open to, and what another process needs to
// take the mount over, such as receipts of calls and invalidations not yet delivered.
package mountstate

import (
	"math/rand/v2"

	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
)

// These tables hold what the next process needs to go on serving a mount. They
// have a scope inside the volume's, so each row commits with the update that it
// is about, and they are cleared when the mount ends. Other packages have tables
// there too: 'l' for locks, 'o' for orphans and 'n' for renewals.
const (
	mountRows     kv.Table[mountRow]  = 'm' // one row
	receiptRows   kv.Table[Receipt]   = 'r' // by slot
	untoldRows    kv.Table[untoldRow] = 'i' // by number: what the kernel may not have heard
	groupRows     kv.Table[[]uint32]  = 'f' // one row
	regroupedRows kv.Table[struct{}]  = 'g' // by object
)

type mountRow struct {
	// Token is 0 if no mount is being kept.
	Token        uint64 `cbor:"1,keyasint"`
	KernelCaches bool   `cbor:"2,keyasint,omitzero"`
	// Group is where releases without groupRows have stored their one group, if HasGroup.
	Group    uint32           `cbor:"3,keyasint,omitzero"`
	HasGroup bool             `cbor:"4,keyasint,omitzero"`
	Mounting datadir.Mounting `cbor:"5,keyasint,omitzero"`
}

// Mount is the state of a volume's mount. The volume's lock guards it.
type Mount struct {
	meta  *metadata.Store
	db    *kv.DB
	scope []byte

	kernel       Kernel
	kernelCaches bool
	kept
	// pending is nil unless the update under way changes kept.
	pending *pending
}

// kept is what the tables hold, as of the last commit.
type kept struct {
	row mountRow
	// isResumed is set if an earlier process began the mount.
	isResumed bool
	// told and untold are the first number of the untold rows, and the next.
	told, untold uint64
	// backlog is what an earlier process had yet to tell the kernel.
	backlog cache.Invalidation
	// done holds the receipts of earlier processes, by call.
	done map[uint64]Receipt
	// groups are those of SetGroups, and regrouped holds the objects that programs have given another since.
	groups    []uint32
	regrouped map[tree.ID]bool
}

func newKept(row mountRow) kept {
	return kept{row: row, done: map[uint64]Receipt{}, regrouped: map[tree.ID]bool{}}
}

// pending is what becomes of kept if the update under way commits.
type pending struct {
	row       mountRow
	untold    uint64
	regrouped []tree.ID
}

// New returns the state of a volume that is not mounted.
func New(meta *metadata.Store, db *kv.DB, volume tree.ID) *Mount {
	m := &Mount{meta: meta, db: db, scope: append(metadata.Scope(volume), 'k'), kept: newKept(mountRow{})}
	meta.BeforeCommit(m.store)
	meta.AfterCommit(func(effects cache.Effects) {
		if len(effects.Names)+len(effects.Nodes) > 0 {
			m.Tell(effects.Invalidation)
		}
	})
	return m
}

// Resume takes up the mount that an earlier process has left, if Start gave it token.
// In any case it returns the mounting of the cache's file system that the last mount
// was started on. It must come before the volume's first update.
func (m *Mount) Resume(token uint64) (last datadir.Mounting, err error) {
	err = m.Update(func(tx *kv.Tx) {
		row, _ := mountRows.Get(tx, nil)
		last = row.Mounting
		if row.Token != 0 && row.Token == token {
			m.kept = load(tx, row)
		}
	})
	return last, err
}

func load(tx *kv.Tx, row mountRow) kept {
	k := newKept(row)
	k.isResumed = true
	if groups, found := groupRows.Get(tx, nil); found {
		k.groups = groups
	} else if row.HasGroup {
		k.groups = []uint32{row.Group}
	}
	for id := range regroupedRows.Scan(tx, nil, nil) {
		k.regrouped[tree.ID(id)] = true
	}
	for _, r := range receiptRows.Scan(tx, nil, nil) {
		k.done[r.Call] = r
	}
	for key, row := range untoldRows.Scan(tx, nil, nil) {
		if k.untold == 0 {
			k.told = kv.NumberOf(key)
		}
		k.untold, k.backlog = kv.NumberOf(key)+1, joined(k.backlog, row)
	}
	return k
}

// IsResumed reports whether Resume has taken up the present mount. It has not if this
// is not the cache that served that mount.
func (m *Mount) IsResumed() bool {
	m.meta.RLock()
	defer m.meta.RUnlock()
	return m.isResumed
}

// Start begins to note what another process would need to take over the mount that is
// about to be attached. It returns the token for Resume. The caller holds the lock.
func (m *Mount) Start(mounting datadir.Mounting) (token uint64, err error) {
	row := mountRow{Token: rand.Uint64() | 1, Mounting: mounting}
	if err := m.Update(func(tx *kv.Tx) { mountRows.Put(tx, nil, row) }); err != nil {
		return 0, err
	}
	m.kept = newKept(row)
	return row.Token, nil
}

// End forgets the kernel, and clears the rows of its mount. The caller holds the lock.
func (m *Mount) End() error {
	m.kernel, m.kernelCaches, m.kept = nil, false, newKept(mountRow{})
	return m.Update(func(tx *kv.Tx) {
		if _, found := mountRows.Get(tx, nil); found {
			tx.Clear()
		}
	})
}

// IsKept reports whether there is a mount that another process could take over.
// The caller holds the lock, if only to read.
func (m *Mount) IsKept() bool { return m.row.Token != 0 }

// Update runs a transaction of its own on the rows that last as long as the mount.
// It needs no lock.
func (m *Mount) Update(write func(*kv.Tx)) error {
	return m.db.Update(m.scope, func(tx *kv.Tx) error {
		write(tx)
		return nil
	})
}

// Keep runs write on those rows as part of tx, which is that of the volume's update
// under way. It does nothing unless the mount IsKept.
func (m *Mount) Keep(tx *kv.Tx, write func(*kv.Tx)) {
	if m.IsKept() {
		tx.In(m.scope, write)
	}
}

// change returns what the update under way makes of the state, for the caller to add to.
func (m *Mount) change() *pending {
	if m.pending == nil {
		m.pending = &pending{row: m.row, untold: m.untold}
		m.meta.WhenDone(m.endChange)
	}
	return m.pending
}

func (m *Mount) endChange(committed bool) {
	next := m.pending
	m.pending = nil
	if !committed {
		return
	}
	m.row, m.untold = next.row, next.untold
	for _, id := range next.regrouped {
		m.regrouped[id] = true
	}
}

// store ends an update, by adding what the mount must not lose.
func (m *Mount) store(tx *kv.Tx, effects cache.Effects) {
	m.Keep(tx, func(tx *kv.Tx) {
		if m.kernel != nil && m.row.KernelCaches != m.kernelCaches {
			m.change().row.KernelCaches = m.kernelCaches
		}
		if m.pending != nil && m.pending.row != m.row {
			mountRows.Put(tx, nil, m.pending.row)
		}
		m.putUntold(tx, effects.Invalidation)
	})
}
