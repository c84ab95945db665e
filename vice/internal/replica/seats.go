package replica

import (
	"maps"
	"strings"
	"sync"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc/credentials"

	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/vice/internal/roster"
)

// Member is a member of the group, and the way to it.
type Member struct {
	roster.Seat
	// Link is nil for this member.
	Link *rpc.Link
	// Silent says that it did not answer the last greeting.
	Silent bool
}

// addressOf returns what Raft keeps as a seat's address: NAME=HOST:PORT.
func addressOf(seat roster.Seat) raft.ServerAddress {
	return raft.ServerAddress(seat.Name + "=" + seat.Address)
}

func seatOf(id raft.ServerID, address raft.ServerAddress) roster.Seat {
	seat := roster.Seat{Disk: string(id)}
	seat.Name, seat.Address, _ = strings.Cut(string(address), "=")
	return seat
}

// seats returns Raft's newest configuration.
func (r *Replica) seats() (seats []roster.Seat) {
	for _, server := range r.raft.GetConfiguration().Configuration().Servers {
		seat := seatOf(server.ID, server.Address)
		seat.Voter = server.Suffrage == raft.Voter
		seats = append(seats, seat)
	}
	return seats
}

func (r *Replica) seat(disk string) (roster.Seat, bool) {
	for _, seat := range r.seats() {
		if seat.Disk == disk {
			return seat, true
		}
	}
	return roster.Seat{}, false
}

// Members returns the voters and the learners.
func (r *Replica) Members() (members []Member) {
	for _, seat := range r.seats() {
		members = append(members, r.member(seat))
	}
	return members
}

func (r *Replica) member(seat roster.Seat) Member {
	if seat.Disk == r.Disk() {
		return Member{Seat: seat}
	}
	return Member{Seat: seat, Link: r.link(seat.Name, seat.Address), Silent: r.neighbors.isSilent(seat.Name)}
}

// addresses returns every server that the member knows of, by name.
func (r *Replica) addresses() map[string]string {
	all := map[string]string{}
	if _, seated := r.seat(r.Disk()); !seated {
		maps.Copy(all, r.config.Peers)
	}
	for _, seat := range r.seats() {
		all[seat.Name] = seat.Address
	}
	maps.Copy(all, r.roster().Members)
	return all
}

func (r *Replica) link(name, address string) *rpc.Link {
	if own, listed := r.config.Peers[name]; listed {
		address = own
	}
	return r.links.get(address)
}

// links holds one link for each address that the member has called.
type links struct {
	credentials credentials.TransportCredentials

	mu     sync.Mutex
	open   map[string]*rpc.Link
	closed bool
}

func (l *links) get(address string) *rpc.Link {
	l.mu.Lock()
	defer l.mu.Unlock()
	if link := l.open[address]; link != nil {
		return link
	}
	link := rpc.NewLink(address, l.credentials)
	l.open[address] = link
	if l.closed {
		_ = link.Close() // so its calls fail
	}
	return link
}

func (l *links) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	for _, link := range l.open {
		_ = link.Close() // nothing is lost with it
	}
}
