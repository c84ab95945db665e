// Package roster decides who belongs to a group: whether one may be founded,
// and the next safe step towards the members that it should have. It has no
// I/O and no clock.
package roster

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// Roster is what a group has agreed about itself.
type Roster struct {
	Group string `cbor:"1,keyasint"`
	// Generation counts the recoveries from one member.
	Generation uint64 `cbor:"2,keyasint,omitzero"`
	// Members are the addresses, by name, of the members that it should have.
	Members map[string]string `cbor:"3,keyasint"`
}

// Seat is a member of Raft's configuration.
type Seat struct {
	Disk, Name, Address string
	Voter               bool
}

// Quorum returns how many of seats' voters are a majority.
func Quorum(seats []Seat) int {
	voters := 0
	for _, seat := range seats {
		if seat.Voter {
			voters++
		}
	}
	return voters/2 + 1
}

// Names returns the names of members in order.
func Names(members map[string]string) []string { return slices.Sorted(maps.Keys(members)) }

// Validate refuses a list of members that cannot be a group.
func Validate(members map[string]string) error {
	if n := len(members); n != 1 && n != 3 && n != 5 {
		return protocol.Errorf(protocol.ErrInvalid, "a group has 1, 3 or 5 members, not %d", n)
	}
	owners := map[string]string{}
	for _, name := range Names(members) {
		if err := protocol.CheckName("member", name); err != nil {
			return err
		}
		address := members[name]
		host, port, err := net.SplitHostPort(address)
		if n, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || n == 0 || host == "" {
			return protocol.Errorf(protocol.ErrInvalid, "member %s has the address %.300q; write it as HOST:PORT", name, address)
		}
		if other, taken := owners[address]; taken {
			return protocol.Errorf(protocol.ErrInvalid, "members %s and %s have the same address, %s", other, name, address)
		}
		owners[address] = name
	}
	return nil
}

// CanFound reports whether members may found a group, given the fresh
// greetings of those that answered. All must answer and be empty: a silent one
// might hold the group's only data.
func CanFound(members map[string]string, greetings map[string]protocol.Greeting) error {
	names := Names(members)
	var silent error
	for _, name := range names {
		g, answered := greetings[name]
		switch {
		case !answered:
			silent = protocol.Errorf(protocol.ErrUnavailable, "a group is founded only when all its members answer, and %s at %s does not", name, members[name])
		case g.Name != name:
			return protocol.Errorf(protocol.ErrInvalid, "the server at %s is called %s, not %s", members[name], g.Name, name)
		case !g.Empty:
			return protocol.Errorf(protocol.ErrInvalid, "%s is in a group already; others join it through `coda vice members set`", name)
		case len(g.Founders) > 0 && !slices.Equal(g.Founders, names):
			return protocol.Errorf(protocol.ErrInvalid, "%s was started with the peers %v, not %v", name, g.Founders, names)
		}
	}
	return silent
}

// Admits reports why the server that greeted with g cannot be the member name.
func (r Roster) Admits(name string, g protocol.Greeting) error {
	switch {
	case g.Name != name:
		return fmt.Errorf("the server at its address is called %s", g.Name)
	case g.Group != "" && g.Group != r.Group:
		return errors.New("it belongs to another group; start it with an empty data directory, and with --join")
	case g.Group != "" && g.Generation != r.Generation:
		return errors.New("its data is from before the group was recovered; start it with an empty data directory")
	}
	return nil
}

// IsSupersededBy reports whether g comes from a later generation of the group.
func (r Roster) IsSupersededBy(g protocol.Greeting) bool {
	return r.Group != "" && g.Group == r.Group && g.Generation > r.Generation
}
