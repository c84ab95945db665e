package changelog

import (
	"slices"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Append adds r to the log, cancelling the records that it makes redundant.
// Claimed records are never cancelled: their outcome is unknown.
//
// If r overwrites or removes contents, r.Seen.Content says which version the
// node had.
func (l *Log) Append(r tree.Record) {
	extent := l.changeExtent()
	extent.Last++
	entry := Entry{Seq: extent.Last, Origin: extent.Last, Record: r, Steps: extent.currentSteps()}
	l.hasAppended, l.hasFreedName = true, r.Kind == tree.File && r.From != tree.Link{}
	entry.Record.Content, entry.Record.Seen = content.Ref{}, tree.Seen{}

	victim, _ := r.Victim()
	if r.Op == tree.OpStore {
		victim = r.Object
	}
	if !victim.IsZero() && l.change(victim).Store == 0 {
		l.change(victim).Seen.Content = r.Seen.Content
	}

	// A later store can reach Vice first, and this record must not seem to have seen it:
	// if others remove the file's other names, it would do away with those contents.
	if r.Op != tree.OpStore && !victim.IsZero() && !r.Last {
		entry.Record.Seen = l.change(victim).Seen
	}

	if r.Prior != nil && (r.Op == tree.OpSet || r.Op == tree.OpRename) {
		entry.Record.Prior = l.withOwnStores(r.Object, *r.Prior)
	}

	switch ledger := l.change(r.Object); {
	case r.Op == tree.OpStore:
		// The store holds the earlier writes too, which knew less of what other nodes have done.
		old, cancelled := l.overwrite(ledger.Store, &entry)
		if cancelled && old.Prior != nil && ledger.Namings == 0 {
			entry.Record.Prior = old.Prior
		}
		if cancelled && r.Enclosure == nil {
			entry.Record.Enclosure = old.Enclosure
		}
		l.overwrite(ledger.Sets[tree.Mtime], &entry)
		l.overwrite(ledger.Sets[tree.Ctime], &entry)
		ledger.Seen = ledger.Seen.WithStore(r.ID)
	case r.Op == tree.OpSet:
		if old, cancelled := l.overwrite(ledger.Sets[r.Attribute], &entry); cancelled {
			entry.Record.Was = old.Was
		}
	case r.Last:
		l.overwrite(l.change(victim).Store, &entry)
		for _, seq := range l.change(victim).Sets {
			l.overwrite(seq, &entry)
		}
	}
	l.add(entry)
	if r.Last {
		l.cancelIdentity(victim)
	}
}

// withOwnStores adds to what the node had seen of a file the versions that it has made itself.
func (l *Log) withOwnStores(file tree.ID, prior tree.Prior) *tree.Prior {
	ledger := l.Ledger(file)
	prior.Seen.Stores = ledger.Seen.Stores
	if ledger.Store != 0 {
		prior.Seen.Content = ledger.Seen.Content
	}
	return &prior
}

// IsPrivate reports whether the log creates an object that Vice cannot have heard of yet.
func (l *Log) IsPrivate(id tree.ID) bool {
	create := l.Ledger(id).Create
	return create != 0 && !l.claims[create]
}

// overwrite cancels the entry at seq, if there is one and it may be, in favour
// of by (thesis Table 6.2).
func (l *Log) overwrite(seq Seq, by *Entry) (old tree.Record, cancelled bool) {
	if seq == 0 || l.claims[seq] {
		return old, false
	}
	entry, found := l.Get(seq)
	if found {
		l.cancel(entry, by)
	}
	return entry.Record, found
}

// cancel drops an entry, for which the later entry by stands from now on.
func (l *Log) cancel(entry Entry, by *Entry) {
	l.drop(entry)
	l.Cross(entry.Seq)
	by.Origin, by.Steps = min(by.Origin, entry.Origin), by.Steps.union(entry.Steps)
	if entry.Record.Op == tree.OpStore && !entry.Record.Appends {
		by.Record.Appends = false
	}
}

// DropIfOverwritten cancels a store that only a claim, since given up, had
// saved from being overwritten. Its contents are gone from the cache.
func (l *Log) DropIfOverwritten(entry Entry) (dropped bool) {
	if entry.Record.Op != tree.OpStore || l.claims[entry.Seq] {
		return false
	}
	ledger := l.Ledger(entry.Record.Object)
	successor := max(ledger.Store, ledger.Removal)
	if successor == entry.Seq {
		return false
	}
	by, found := l.Get(successor)
	l.cancel(entry, &by)
	if found {
		entries.Put(l.tx, by.Seq.key(), by)
	}
	return true
}

// Unclaim gives up a claim, and cancels what it alone had saved.
func (l *Log) Unclaim(seq Seq) {
	delete(l.claims, seq)
	if entry, found := l.Get(seq); found {
		l.DropIfOverwritten(entry)
		l.cancelIdentity(entry.Record.Object)
	}
}

// cancelIdentity cancels the whole life of an object that the log both creates
// and removes (thesis Table 6.3).
//
// A directory cannot go while a record of some other object names it: one that
// was made in it and renamed out, say. It goes if that record later does.
func (l *Log) cancelIdentity(id tree.ID) {
	ledger := l.Ledger(id)
	if ledger.Create == 0 || ledger.Removal == 0 || ledger.AsParent > 0 || l.claims[ledger.Create] {
		return
	}
	life := l.touching(id)
	if slices.ContainsFunc(life, func(entry Entry) bool { return l.claims[entry.Seq] }) {
		return
	}
	l.Cross(ledger.Create)
	// The entries that stay do the work of those that go, and so belong to their steps.
	var steps Steps
	for _, entry := range life {
		steps = steps.union(entry.Steps)
	}
	var (
		parents []tree.ID
		// displacer is the rename, if any, by which the object came to its latest name.
		displacer *Entry
	)
	for _, entry := range life {
		r := entry.Record
		for _, name := range r.Names() {
			parents = append(parents, name.Dir)
		}
		entry.Steps = steps
		switch {
		case r.Replaced == id:
			l.spare(entry, displacer)
			displacer = nil
		case !r.Replaced.IsZero():
			removal := r.Displacement()
			l.rewrite(entry, removal)
			entry.Record = removal
			displacer = &entry
		default:
			l.drop(entry)
			if len(r.Names()) > 0 {
				displacer = nil
			}
		}
	}
	for _, parent := range parents {
		l.cancelIdentity(parent)
	}
}

// spare rewrites a rename over an object that will now never exist. If that
// object had itself been renamed over an older one there, whose removal is
// given, the rename replaces the older one: so a file that is saved again and
// again in that way is never missing, and takes three records.
func (l *Log) spare(rename Entry, removal *Entry) {
	r := rename.Record
	r.Replaced, r.Last, r.Seen, r.ReplacedPrior = tree.ID{}, false, tree.Seen{}, nil
	if removal != nil && removal.Record.Last && removal.Record.From == r.To {
		l.cancel(*removal, &rename)
		r.Replaced, r.Last, r.ReplacedPrior = removal.Record.Object, true, removal.Record.Prior
	}
	l.rewrite(rename, r)
}

// FreeFirstName gives a file that the log creates and then renames a first name of its
// own, which no other node ever sees. Later files that pass through the same temporary
// name then no longer depend on this one. All its entries must go in one epoch, and
// none may be in a frozen batch.
func (l *Log) FreeFirstName(file tree.ID) {
	create, found := l.Get(l.Ledger(file).Create)
	own := tree.Link{Dir: create.Record.To.Dir, Name: ".coda-" + file.String()}
	if !found || create.Record.To == own {
		return
	}
	for _, entry := range l.touching(file) {
		r := entry.Record
		if _, freed := r.Victim(); r.Replaced == file && freed == create.Record.To {
			return
		}
		if r.Object != file || r.From != create.Record.To {
			continue
		}
		if r.Op == tree.OpRename {
			moved := create.Record
			moved.To, r.From = own, own
			l.rewrite(create, moved)
			l.rewrite(entry, r)
			l.Cross(create.Seq)
		}
		return
	}
}
