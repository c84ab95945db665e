package openfile

// state is how an open file's bytes relate to what the log says of it.
type state int32

const (
	// logged: the log has every write.
	logged state = iota
	// appended: the blob starts with the logged version, and has more.
	appended
	// overwritten: the blob no longer has the logged version. If the log has yet to send that
	// version, the next cut must log the file again.
	overwritten
	// drafted: a program is making a new file, or a new version in a blob of its own. Other
	// nodes go on seeing the old version, or no file, until the draft is published.
	drafted
	// failed: a write to the draft has failed. Unless the program repeats that write, the
	// draft is undone when it is closed.
	failed
	// torn: the blob holds a part of another node's version, which has failed to arrive.
	torn
)

func (s state) String() string {
	return [...]string{"logged", "appended", "overwritten", "drafted", "failed", "torn"}[s]
}

// event is something that happens to an open file.
type event int

const (
	// appending and overwriting are a write beyond the logged version's end, and within it.
	appending event = iota
	overwriting
	// rewriting empties the file to make a new version.
	rewriting
	failing
	// retrying is a write that has succeeded where the failed one did not.
	retrying
	// publishing logs the file as it is.
	publishing
	tearing
	// renewing gives the blob another node's whole version.
	renewing
)

// step returns the state that follows from an event.
func (s state) step(e event) state {
	switch {
	case e == renewing:
		return logged
	case e == tearing || s == torn:
		return torn
	case e == publishing:
		return logged
	case e == rewriting, e == retrying && s == failed:
		return drafted
	case e == failing && s == drafted:
		return failed
	case e == appending && s == logged:
		return appended
	case e == overwriting && (s == logged || s == appended):
		return overwritten
	default:
		return s
	}
}

func (s state) isDraft() bool { return s == drafted || s == failed }
