// Package coherence holds the decisions by which a node keeps its cache in step
// with Vice. They are plain state machines with no I/O and no clock, so that
// `make verify` can explore every state of the code that runs.
//
// All of it rests on one number, the volume's stamp. A node's Belief is that
// its whole cache is right up to some stamp. Vice's Promise is to say when that
// stops being the latest. What differs between the protocols is what the
// promise covers: nothing (AFS-1), the objects that the node has cached
// (AFS-2), or the volume (Coda+).
package coherence

// Notice is what Vice tells a node. Every version in it is a stamp, so one that
// arrives late, early or twice does no harm.
type Notice struct {
	// Nothing that the callback covers has changed after Since up to Quiet.
	Since, Quiet uint64
	// Stamp is the newest change that the node may need.
	Stamp uint64
}

// Supersedes reports whether an object as of the stamp offered is news to a
// node that has it as of the stamp held.
func Supersedes(offered, held uint64) bool { return held < offered }

// Promise is Vice's side of one callback.
type Promise struct {
	// Told is the stamp that the node knows of, and Examined the one up to which
	// there is no more to tell it.
	Told, Examined uint64
	// Answered is set once the node has had a notice.
	Answered bool
}

// NewPromise starts a callback for a node that is at the stamp since.
func NewPromise(since uint64) Promise { return Promise{Told: since, Examined: since} }

// Examine takes in that the volume is at stamp, and whether the commits after
// Examined concern the callback. It returns the notice to send, if any.
func (p *Promise) Examine(stamp uint64, concerned bool) (notice Notice, send bool) {
	if !concerned {
		p.Examined = max(p.Examined, stamp)
	}
	if broken := stamp > p.Examined; broken || !p.Answered {
		return p.tell(stamp), true
	}
	return Notice{}, false
}

// Report returns a notice of the commits that did not concern the callback, so
// that the node need never fetch them.
func (p *Promise) Report() (notice Notice, send bool) {
	if p.Examined == p.Told {
		return Notice{}, false
	}
	return p.tell(p.Examined), true
}

func (p *Promise) tell(stamp uint64) Notice {
	notice := Notice{Since: p.Told, Quiet: p.Examined, Stamp: stamp}
	p.Examined = max(p.Examined, stamp)
	p.Told, p.Answered = p.Examined, true
	return notice
}

// Belief is what a node believes about its cache of one volume.
type Belief struct {
	// Stamp is the version up to which all that is cached is right.
	Stamp uint64
	// Heard is the newest version that the node knows to exist.
	Heard uint64
	// Checked is set from a callback's first notice until the callback ends.
	Checked bool
	// Files is set if the callback covers only some objects, and Outgrown once
	// the cache holds others too.
	Files, Outgrown bool
	// validating is, between BeginValidation and EndValidation, the stamp up to which
	// the cache will then be right.
	validating uint64
}

// IsBehind reports whether there are changes to fetch.
func (b Belief) IsBehind() bool { return b.Stamp < b.Heard }

// IsValid reports whether the node believes its cache to be the latest.
func (b Belief) IsValid() bool { return b.Checked && !b.Outgrown && !b.IsBehind() }

// Subscribe starts a new callback, on all that is cached now if files is set.
// Notices of the old one must not follow.
func (b *Belief) Subscribe(files bool) { b.Checked, b.Files, b.Outgrown = false, files, false }

// Suspect ends the callback: after a failure, or a change of servers.
func (b *Belief) Suspect() { b.Checked = false }

// Hear takes in a notice of the current callback.
func (b *Belief) Hear(n Notice) {
	if !b.Outgrown {
		b.Learn(n.Since, n.Quiet)
	}
	b.Expect(n.Stamp)
	b.Checked = true
}

// Expect takes in that the volume has reached stamp.
func (b *Belief) Expect(stamp uint64) { b.Heard = max(b.Heard, stamp) }

// Learn takes in that the cache has all the changes after since up to stamp.
func (b *Belief) Learn(since, stamp uint64) {
	if since <= b.Stamp {
		b.Stamp = max(b.Stamp, stamp)
	}
	b.Expect(stamp)
}

// Fill takes in that objects have entered the cache as they were at stamp. If
// changes have overtaken them on their way, the node goes back to fetch those again.
func (b *Belief) Fill(stamp uint64) {
	b.Expect(b.Stamp)
	b.Stamp = min(b.Stamp, stamp)
	b.validating = min(b.validating, stamp)
}

// BeginValidation takes in that all that is cached is about to be compared with
// Vice's versions, as of stamp or later.
func (b *Belief) BeginValidation(stamp uint64) {
	b.Expect(stamp)
	b.validating = stamp
}

// EndValidation is Learn after that comparison, which has missed what has entered
// the cache meanwhile.
func (b *Belief) EndValidation(since uint64) {
	b.Learn(since, b.validating)
	b.validating = 0
}

// Grow takes in that the cache holds an object that it did not at Subscribe.
func (b *Belief) Grow() { b.Outgrown = b.Files }
