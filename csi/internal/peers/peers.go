// Package peers remembers a node's neighbours on its disk, since it needs them
// most when it cannot ask the API server.
package peers

import (
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"slices"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
	"github.com/kubecoda/kubecoda/csi/internal/statefile"
	"github.com/kubecoda/kubecoda/venus"
)

// List keeps Venus's peers and their file in step. It is for one goroutine.
// Failures are only logged: a node works without peers.
type List struct {
	path  string
	venus *venus.Venus
	log   *slog.Logger
	// addresses are by the names that volumes have at Vice.
	addresses map[string][]string
}

// Open gives Venus the peers in the file at path.
func Open(path string, v *venus.Venus, log *slog.Logger) *List {
	l := &List{path: path, venus: v, log: log}
	var addresses map[string][]string
	if err := statefile.Read(path, &addresses); err == nil {
		l.set(addresses)
	} else if !errors.Is(err, fs.ErrNotExist) {
		log.Warn("This node has no peers until the API server answers", "error", err)
	}
	return l
}

// Replace makes peers the only ones.
func (l *List) Replace(peers []v1alpha1.Peer) {
	addresses := make(map[string][]string)
	for _, peer := range peers {
		for _, volume := range peer.Volumes {
			addresses[volume] = append(addresses[volume], peer.Address)
		}
	}
	if maps.EqualFunc(addresses, l.addresses, slices.Equal) {
		return
	}
	l.set(addresses)
	if err := statefile.Write(l.path, addresses); err != nil {
		l.log.Warn("Cannot save this node's peers", "error", err)
	}
}

func (l *List) set(addresses map[string][]string) {
	var err error
	for volume := range l.addresses {
		if _, remains := addresses[volume]; !remains {
			err = errors.Join(err, l.venus.SetPeers(volume, nil))
		}
	}
	for volume, peers := range addresses {
		err = errors.Join(err, l.venus.SetPeers(volume, peers))
	}
	if l.addresses = addresses; err != nil {
		l.log.Warn("Cannot use some of this node's peers", "error", err)
	}
}
