package venus

import (
	"cmp"
	"errors"
	"slices"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/venus/internal/chunkindex"
	"github.com/kubecoda/kubecoda/venus/internal/follow"
	"github.com/kubecoda/kubecoda/venus/internal/peers"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

// uplink is what a node's volumes share to spare its uplink.
type uplink struct {
	limits traffic.Limits
	site   *peers.Site
	// peers holds what SetPeers has been given, by volume. Venus.mu guards it.
	peers map[string][]string
}

func (c *Config) completeUplink() error {
	if c.Ageing = cmp.Or(c.Ageing, control.DefaultAgeing); c.Ageing < 0 {
		return errors.New("the time for which changes age must not be negative")
	}
	if _, err := traffic.NewLimits(c.UploadLimit, c.DownloadLimit); err != nil {
		return err
	}
	return peers.Check(c.Peers)
}

func (v *Venus) openUplink() (err error) {
	c := &v.config
	if v.uplink.limits, err = traffic.NewLimits(c.UploadLimit, c.DownloadLimit); err != nil {
		return err
	}
	v.uplink.peers = map[string][]string{}
	v.uplink.site, err = peers.Listen(c.PeerListen, c.Logger)
	return err
}

func (u *uplink) close() error {
	if u.site == nil {
		return nil
	}
	return u.site.Close()
}

// SetPeers gives a volume its neighbours, as HOST:PORT, in the place of
// Config.Peers. They may include this node, and nodes that are down. The volume need
// not be known yet. Venus does not keep the list across a restart.
func (v *Venus) SetPeers(volume string, addresses []string) error {
	if err := errors.Join(protocol.CheckName("volume", volume), peers.Check(addresses)); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.closed {
		return errClosed
	}
	v.uplink.peers[volume] = slices.Clone(addresses)
	if a := v.volumes[volume]; a != nil {
		a.peers.SetPeers(addresses)
	}
	return nil
}

// joinPeers shares a volume with its neighbours until leave is called. The caller holds v.mu.
func (v *Venus) joinPeers(name string, group *peers.Group, opened *volume.Volume) (leave func()) {
	addresses, isSet := v.uplink.peers[name]
	if !isSet {
		addresses = v.config.Peers
	}
	group.SetPeers(addresses)
	return group.Join(sharedCache{opened.Follower, opened.ChunkIndex()})
}

// sharedCache implements peers.Cache.
type sharedCache struct {
	*follow.Follower
	chunkindex.ChunkIndex
}
