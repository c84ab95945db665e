// Package conflicts presents conflict records to people: in words, as a diff
// and as a tar closure.
package conflicts

import (
	"fmt"
	"time"

	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Summary is what `coda conflicts list` prints. Scripts depend on its JSON.
// Paths that are not plain text are quoted.
type Summary struct {
	ID         string                 `json:"id"`
	Path       string                 `json:"path"`
	KeptCopy   string                 `json:"keptCopy,omitempty"`
	Kind       protocol.ConflictKind  `json:"kind"`
	State      protocol.ConflictState `json:"state"`
	LocalNode  string                 `json:"localNode"`
	ServerNode string                 `json:"serverNode,omitempty"`
	Time       time.Time              `json:"time"`
	// Expires is absent while there is a kept copy, or the record holds an only copy.
	Expires time.Time `json:"expires,omitzero"`
	What    string    `json:"what"`
}

// ShortID is how people name a conflict.
func ShortID(c protocol.Conflict) string { return c.ID.Derive("short").String()[:10] }

// Summarize describes a conflict.
func Summarize(c protocol.Conflict) Summary {
	s := Summary{
		ID: ShortID(c), Path: printable.Name(c.Path), Kind: c.Kind, State: c.State,
		LocalNode: printable.Name(c.LocalNode), ServerNode: printable.Name(c.ServerNode),
		Time: time.Unix(0, c.Time).UTC().Truncate(time.Second), What: describe(c),
	}
	if c.HasKeptCopy() {
		s.KeptCopy = printable.Name(c.KeptPath)
	}
	if c.Expires() {
		s.Expires = s.Time.Add(protocol.ConflictRetention)
	}
	return s
}

func describe(c protocol.Conflict) string {
	local, other := printable.Name(c.LocalNode), printable.Name(c.ServerNode)
	if other == "" {
		other = "another node"
	}
	event, result := tell(c, local, other)
	switch {
	case c.State == protocol.Resolved:
		result = "someone has resolved it"
	case c.HasKeptCopy() && c.Kind == protocol.SetKept:
		result = "none of them is applied, and they are kept in " + printable.Name(c.KeptName.Name)
	case c.HasKeptCopy():
		result = fmt.Sprintf("%s's is kept as %s", local, printable.Name(c.KeptName.Name))
		if c.Resolver == protocol.MergeText || c.Resolver == protocol.Append {
			result = fmt.Sprintf("%s could not merge them, so %s", c.Resolver, result)
		}
	}
	return event + "; " + result
}

// tell says what the two nodes did, and what came of it if no copy is kept.
func tell(c protocol.Conflict, local, other string) (event, result string) {
	r := c.Record
	switch c.Kind {
	case protocol.BothWrote:
		winner := other
		if c.Resolver == protocol.PreferLocal {
			winner = local
		}
		if c.Database {
			return fmt.Sprintf("%s and %s both changed this database", local, other), ""
		}
		return fmt.Sprintf("%s and %s both wrote it", local, other), fmt.Sprintf("%s chose %s's version", c.Resolver, winner)
	case protocol.SetKept:
		return fmt.Sprintf("%s made changes in one step, which conflict with %s's at %s", local, other, printable.Name(c.Cause)), ""
	case protocol.NameTaken:
		return fmt.Sprintf("%s and %s gave this name to different things", local, other), ""
	case protocol.Revived:
		did := map[tree.Op]string{tree.OpStore: "wrote", tree.OpCreate: "created", tree.OpLink: "linked", tree.OpRename: "moved"}[r.Op]
		if did == "" {
			did = "changed"
		}
		return fmt.Sprintf("%s %s it while %s removed it or its directory", local, did, other), "it is back"
	case protocol.NotRemoved:
		if r.Kind == tree.Dir {
			return fmt.Sprintf("%s removed it while it was moved or got new entries", local), "it stays"
		}
		return fmt.Sprintf("%s removed it while %s changed or moved it", local, other), "it stays"
	case protocol.NotMoved:
		verb := "renamed"
		if r.Op == tree.OpLink {
			verb = "linked"
		}
		return fmt.Sprintf("%s %s it to %s while %s moved or removed it or its new directory", local, verb, printable.Name(r.To.Name), other),
			local + "'s change is not applied"
	default:
		if r.Attribute == tree.Mode {
			return fmt.Sprintf("%s set %s while %s gave it another, wrote it or removed it", local, describeSetting(r), other),
				"it has only the rights that both gave"
		}
		return fmt.Sprintf("%s set %s while %s changed that, wrote it or removed it", local, describeSetting(r), other), local + "'s change is not applied"
	}
}

func describeSetting(r tree.Record) string {
	switch {
	case r.Attribute == tree.Mode:
		return fmt.Sprintf("its mode to %04o", r.Value.Number)
	case !r.Attribute.IsExtended():
		return fmt.Sprintf("its %s to %d", r.Attribute, r.Value.Number)
	case !r.Value.Present:
		return printable.Name(string(r.Attribute)) + " to nothing"
	default:
		return fmt.Sprintf("%s to %.200q", printable.Name(string(r.Attribute)), r.Value.Bytes)
	}
}
