// Package venus is a node's cache manager. It mounts volumes, serves them from
// one cache on the local disk whether or not Vice can be reached, and
// reintegrates what programs have changed.
package venus

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/datadir"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/link"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
	"github.com/kubecoda/kubecoda/venus/internal/space"
	"github.com/kubecoda/kubecoda/venus/internal/volume"
)

const (
	minCacheSize       = 1 << 20
	maxKeepFree        = 90
	minScrubRate       = 4000
	minDisconnectAfter = time.Second
)

var cacheFormat = datadir.Format{Kind: "cache", Version: cache.Format}

// Config says how to run Venus.
type Config struct {
	// CacheDir holds the cache and the changes that Vice has yet to get.
	CacheDir string
	// CacheSize bounds the file contents in the cache, in bytes; 0 means 10 GiB.
	CacheSize int64
	// KeepFree is the percentage of their disk that the contents leave free, besides room for the store.
	KeepFree int
	// CacheObjects bounds the files and directories that it knows of; 0 means 2,000,000.
	CacheObjects int64
	// HoardWeight is how much being hoarded counts against having been used, from 0
	// to 1; nil means 0.75.
	HoardWeight *float64
	// HoardCooling is the number of opens that cost every other file one of its 1000
	// points for recent use; 0 means 16.
	HoardCooling int
	// HoardInterval is the longest time between hoard walks; 0 means 10 minutes.
	HoardInterval time.Duration
	// ScrubRate is how many bytes a second the check of the cache reads while it runs; 0 means 8 MiB.
	ScrubRate int64
	// Node names this machine in conflicts; empty means its host name.
	Node string
	// TLSDir holds ca.crt, tls.crt and tls.key. Without it, Insecure must be set, or
	// each Volume must have a TLSDir.
	TLSDir   string
	Insecure bool
	// DisconnectAfter is how long Vice may stay silent before the node takes itself
	// for disconnected. It bounds how stale the cache can be unawares; 0 means 9 s.
	DisconnectAfter time.Duration
	// UploadLimit and DownloadLimit bound the node's traffic with Vice, in bytes a
	// second; 0 means no limit.
	UploadLimit, DownloadLimit int64
	// Ageing is how long changes wait on a weak link for others that cancel them; 0 means 30 s.
	Ageing time.Duration
	// PeerListen is where to serve the other nodes of the site, as HOST:PORT; empty
	// means nowhere. Peers are where they do, for the volumes that SetPeers does not name.
	PeerListen string
	Peers      []string
	// NoPassthrough has the page cache serve files even where the kernel could
	// read and write them in the cache by itself.
	NoPassthrough bool
	// EnforceACLs lets SetGroups take several groups. It costs one more request for each
	// object that a program uses and does not own.
	EnforceACLs bool
	// KeeperSocket is where a Keeper listens, or will. Start resumes the mounts that
	// it holds. A process that sets this must not use its own mounts: killed while
	// it waits for itself, it could not die.
	KeeperSocket string
	// IsClaimInUse, if not nil, reports whether programs use a volume under a claim. See Reserve.
	IsClaimInUse func(volume, claim string) bool `json:"-"`
	// MustResume has Start fail if it cannot resume one of those mounts, and leave them all to
	// another Venus. Otherwise it gives that mount up, and its programs get errors.
	MustResume bool
	// Logger may be nil.
	Logger *slog.Logger
}

// Venus is a running cache manager. It is safe for concurrent use.
type Venus struct {
	config Config
	dir    *datadir.Dir
	db     *store
	space  *space.Space
	mint   *tree.Mint
	scrub  *scrub.Pace
	uplink uplink

	mounts      keeping
	stopControl func() error
	stopTidying func()
	// salvaging is held while a kept cache is read.
	salvaging sync.Mutex

	mu      sync.Mutex
	closed  bool
	volumes map[string]*attached // by name
	links   map[string]*link.Link
}

// Start opens the cache, and resumes the reintegration of every volume in it,
// mounted or not. It needs no network.
func Start(config Config) (*Venus, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	dir, err := datadir.Claim(config.CacheDir, cacheFormat)
	if err != nil {
		return nil, err
	}
	v := &Venus{
		config: config, dir: dir, space: space.New(dir.Path, config.CacheSize), mint: tree.NewMint(),
		volumes: map[string]*attached{}, links: map[string]*link.Link{},
	}
	v.space.MaxObjects, v.space.Policy = config.CacheObjects, config.policy()
	v.space.KeepFree(config.KeepFree)
	v.scrub = scrub.NewPace(config.ScrubRate, func() int64 { return v.space.Report().Used })
	if err := v.start(); err != nil {
		return nil, errors.Join(err, v.close((*attached).leave, leaveIfResumed))
	}
	v.resumeMounts()
	v.stopTidying = v.startTidying()
	return v, nil
}

// CheckConfig returns the error with which Start would refuse config, and changes nothing.
func CheckConfig(config Config) error { return config.complete() }

func (c *Config) complete() error {
	c.Logger, c.CacheSize = cmp.Or(c.Logger, slog.Default()), cmp.Or(c.CacheSize, control.DefaultCacheSize)
	if c.CacheSize < minCacheSize {
		return fmt.Errorf("a cache of %d bytes is too small: give it 1Mi or more", c.CacheSize)
	}
	if c.KeepFree < 0 || c.KeepFree > maxKeepFree {
		return fmt.Errorf("the cache cannot keep %d%% of its disk free: give 0%% to %d%%", c.KeepFree, maxKeepFree)
	}
	if c.DisconnectAfter = cmp.Or(c.DisconnectAfter, control.DefaultDisconnectAfter); c.DisconnectAfter < minDisconnectAfter {
		return fmt.Errorf("%s is too short a silence to disconnect after: give %s or more", c.DisconnectAfter, minDisconnectAfter)
	}
	if c.ScrubRate = cmp.Or(c.ScrubRate, control.DefaultScrubRate); c.ScrubRate < minScrubRate {
		return fmt.Errorf("%d bytes a second are too few to scrub the cache at: give 4k or more", c.ScrubRate)
	}
	if err := cmp.Or(c.completeHoarding(), c.completeUplink()); err != nil {
		return err
	}
	if c.Node == "" {
		c.Node, _ = os.Hostname() // the next check refuses an empty one
	}
	if err := protocol.CheckName("node", c.Node); err != nil {
		return err
	}
	if c.security("") == (rpc.Security{}) {
		return nil
	}
	_, err := c.security("").Credentials()
	return err
}

// security returns how to protect the connections of a volume with the given TLSDir.
func (c *Config) security(tlsDir string) rpc.Security {
	if tlsDir != "" {
		return rpc.Security{TLSDir: tlsDir}
	}
	return rpc.Security{TLSDir: c.TLSDir, Insecure: c.Insecure}
}

func (v *Venus) start() (err error) {
	if err := v.openUplink(); err != nil {
		return err
	}
	if !v.config.NoPassthrough {
		if reason := blob.CheckTracking(v.dir.Path, datadir.StampName); reason != nil {
			v.config.Logger.Warn("passthrough is off", "reason", reason)
			v.config.NoPassthrough = true
		}
	}
	// Each volume migrates as it is opened. An older Venus must keep out from the first on.
	if err := v.dir.Restamp(); err != nil {
		return err
	}
	if v.db, err = openStore(v.dir, v.config.Logger); err != nil {
		return err
	}
	if err := v.fetchMounts(); err != nil {
		return err
	}
	if err := v.resumeVolumes(); err != nil {
		return err
	}
	if err := v.checkResumable(); err != nil {
		return err
	}
	if err := v.db.run(v.hasSentAll); err != nil {
		return err
	}
	v.stopControl, err = v.serveControl()
	return err
}

// Close unmounts all volumes and closes the cache. What Vice has yet to get stays in it.
func (v *Venus) Close() error { return v.close((*attached).unmount, (*volume.Volume).Close) }

func (v *Venus) close(endMount func(*attached) error, closeVolume func(*volume.Volume) error) (err error) {
	v.mu.Lock()
	if v.closed {
		v.mu.Unlock()
		return nil
	}
	v.closed = true
	volumes, links := v.volumes, v.links
	v.mu.Unlock()

	if v.stopTidying != nil {
		v.stopTidying()
	}
	if v.stopControl != nil {
		err = v.stopControl()
	}
	for _, a := range volumes {
		if failed := endMount(a); failed != nil {
			return errors.Join(err, failed) // the kernel may still call, so the store stays open
		}
	}
	v.mounts.stop()
	for _, a := range volumes {
		a.stopSession()
	}
	for _, a := range volumes {
		err = errors.Join(err, closeVolume(a.volume))
	}
	for _, l := range links {
		l.Close()
	}
	if v.db != nil {
		err = errors.Join(err, v.db.Close())
	}
	return errors.Join(err, v.uplink.close(), v.dir.Release())
}
