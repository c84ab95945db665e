// Package replica makes a store one member of a Raft group: it orders commits,
// founds the group and moves it towards the members that it should have.
//
// Raft knows a member by its disk, a random ID drawn with the data directory.
// A server that has lost its disk is therefore a stranger: nobody asks for its
// vote or counts its acknowledgements until the leader has admitted it anew.
package replica

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc/credentials"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/fsm"
	"github.com/kubecoda/kubecoda/vice/internal/raftstore"
)

// electionTimeout is how long a leader and its followers may go without
// hearing one another. An election follows within about three times as long.
const electionTimeout = 800 * time.Millisecond

// Config is what a Replica works with.
type Config struct {
	DB *kv.DB
	// Dir has room for the dumps that members send one another.
	Dir    string
	Logger *slog.Logger

	Name string
	// Address is where this server listens.
	Address string
	// Peers are addresses by name. They take precedence over the group's own.
	Peers map[string]string
	// Join keeps an empty member from founding a group, alone or with Peers.
	Join        bool
	Credentials credentials.TransportCredentials

	// Room refuses to let the log grow by so many bytes.
	Room func(bytes int64) error
	// Changed is called for each subject of a commit, once that can be read.
	Changed func(subject tree.ID)
	// Describe fills in what the member knows about its chunks and its disk.
	Describe func(*protocol.Member)
	// Fail is called if the member must not go on.
	Fail func(error)
}

// Replica implements service.Log. It is safe for concurrent use.
type Replica struct {
	config Config
	*storage
	raft      *raft.Raft
	transport *transport
	links     links

	// life ends with Close, which then waits for running.
	life    context.Context
	end     context.CancelFunc
	running sync.WaitGroup

	barriers  chan barrier
	wake      chan struct{} // asks for a round of greetings now
	founding  sync.Mutex
	tuning    sync.Mutex
	reign     reign
	neighbors neighbors
	// fenced counts the commits under way that a fence has made start again.
	fenced atomic.Int64
	// overdue is the last index that a barrier has waited for beyond lagPatience.
	overdue atomic.Uint64
}

// storage is what a member keeps on its disk.
type storage struct {
	db        *kv.DB
	identity  identity
	state     *fsm.StateMachine
	log       *raftstore.Log
	snapshots *raftstore.Snapshots
}

// openStorage uses only what config says about the disk.
func openStorage(config Config) (s *storage, err error) {
	db := config.DB
	s = &storage{db: db}
	if s.identity, err = loadIdentity(db); err != nil {
		return nil, err
	}
	if s.state, err = fsm.Open(db, config.Changed); err != nil {
		return nil, err
	}
	if s.log, err = raftstore.OpenLog(db, config.Room, config.Fail); err != nil {
		return nil, err
	}
	s.snapshots, err = raftstore.OpenSnapshots(config.Dir, s.log, s.state)
	return s, err
}

// Open starts Raft. The member takes no initiative before Start.
func Open(config Config) (*Replica, error) {
	stored, err := openStorage(config)
	if err != nil {
		return nil, err
	}
	if err := stored.identity.check(); err != nil {
		return nil, err
	}
	r := &Replica{
		config: config, storage: stored, links: links{credentials: config.Credentials, open: map[string]*rpc.Link{}},
		barriers: make(chan barrier), wake: make(chan struct{}, 1),
	}
	r.life, r.end = context.WithCancel(context.Background())
	r.reign.set("")

	settings := raft.DefaultConfig()
	settings.LocalID, settings.Logger = raft.ServerID(r.Disk()), newRaftLogger(config.Logger)
	settings.HeartbeatTimeout, settings.ElectionTimeout, settings.LeaderLeaseTimeout = electionTimeout+time.Millisecond, electionTimeout+time.Millisecond, electionTimeout
	settings.CommitTimeout = 20 * time.Millisecond // how soon followers learn of a commit
	settings.MaxAppendEntries = 16
	settings.SnapshotInterval = 24 * time.Hour // trimLog decides
	settings.NoSnapshotRestoreOnStart = true   // the state machine is durable
	settings.ShutdownOnRemove = false
	r.transport = newTransport(r, settings.Logger)
	last := r.log.Extent().Last
	if r.raft, err = raft.NewRaft(settings, &machine{replica: r}, guardedLog{r.log, r}, r.log, r.snapshots, r.transport); err != nil {
		r.end()
		return nil, errors.Join(err, r.transport.Close())
	}
	r.transport.NetworkTransport.SetHeartbeatHandler(r.transport.handleHeartbeat)
	r.running.Go(r.transport.passCalls)
	r.running.Go(func() { r.runComparisons(last) })
	return r, nil
}

// Start begins to look for the group. A member that is the whole group leads
// it, with every commit applied, when Start returns.
func (r *Replica) Start(ctx context.Context) error {
	r.followLeader()
	r.running.Go(r.runBarriers)
	r.running.Go(r.paceElections)
	if r.isEmpty() && !r.config.Join && len(r.config.Peers) <= 1 {
		address, listed := r.config.Peers[r.config.Name]
		if !listed {
			address = r.config.Address
		}
		if err := r.bootstrap(map[string]string{r.config.Name: address}, map[string]protocol.Greeting{r.config.Name: {Disk: r.Disk()}}); err != nil {
			return err
		}
	}
	if r.isAlone() {
		r.campaign()
		if err := r.leadAlone(ctx); err != nil {
			r.config.Logger.Warn("Vice cannot commit yet", "error", err)
		}
	}
	r.running.Go(r.runGreetings)
	r.running.Go(r.runDuties)
	return nil
}

// campaign makes Raft stand for election now, if it has never heard a leader.
// Shortening its timeout is the only way to ask.
func (r *Replica) campaign() {
	r.tune(func(settings *raft.ReloadableConfig) { settings.HeartbeatTimeout = electionTimeout })
}

// tune changes Raft's settings.
func (r *Replica) tune(change func(*raft.ReloadableConfig)) {
	r.tuning.Lock()
	defer r.tuning.Unlock()
	settings := r.raft.ReloadableConfig()
	change(&settings)
	_ = r.raft.ReloadConfig(settings) // every caller keeps the settings valid
}

func (r *Replica) leadAlone(ctx context.Context) error {
	if err := r.Barrier(ctx); err != nil {
		return err
	}
	return r.ensureRoster(ctx)
}

// Close stops the member. Calls that wait for the group fail.
func (r *Replica) Close() error {
	r.end()
	r.reign.set("")
	stopped := r.raft.Shutdown()
	r.links.close() // ends the calls that Raft would wait for
	err := stopped.Error()
	r.running.Wait()
	return err
}

// Disk returns the ID by which the group knows this member.
func (r *Replica) Disk() string { return r.identity.Disk }

// StateMachine returns the state that the member has applied.
func (r *Replica) StateMachine() *fsm.StateMachine { return r.state }

// isEmpty reports whether the member has never been in a group.
func (r *Replica) isEmpty() bool { return r.raft.LastIndex() == 0 }

func (r *Replica) isAlone() bool {
	seats := r.seats()
	return len(seats) == 1 && seats[0].Disk == r.Disk()
}

// wait returns the outcome of a call to Raft, unless ctx or the member ends first.
func (r *Replica) wait(ctx context.Context, call func() error) error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-r.life.Done():
		return raft.ErrRaftShutdown
	}
}
