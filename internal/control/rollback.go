package control

import (
	"fmt"
	"time"
)

// Rollback is a loss of commits at Vice that a node has found, and what it has done about it.
type Rollback struct {
	// Found is by this node's clock.
	Found time.Time `json:"found"`
	// From is the last version that the node had seen, and To the last that Vice still had.
	From uint64 `json:"from"`
	To   uint64 `json:"to"`
	// Resent counts the objects that the node has sent again. Lacked counts the files that it
	// could not, as it had not cached their contents.
	Resent int `json:"resent"`
	Lacked int `json:"lacked"`
	// Archive is where a node that may not write to the volume has saved the files instead.
	Archive string `json:"archive,omitempty"`
}

func (r Rollback) String() string {
	text := fmt.Sprintf("Vice went back from version %d to %d", r.From, r.To)
	if r.Archive != "" {
		return fmt.Sprintf("%s; this node may not write, so it has saved what Vice lacks as %s", text, r.Archive)
	}
	text += fmt.Sprintf("; objects that this node has sent again: %d", r.Resent)
	if r.Lacked > 0 {
		text += fmt.Sprintf("; files that only another node can bring back: %d", r.Lacked)
	}
	return text
}

// Salvage sends to the volume what the node has of a lost one: the one with the given name, or
// else those that have had the volume's own.
const Salvage Call[string, Salvaged] = "salvage"

// Salvaged is the result of Salvage.
type Salvaged struct {
	Objects int
	// IsStillMounted says that the mount is of the lost volume.
	IsStillMounted bool
}
