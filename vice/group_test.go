package vice

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/runs"
)

func TestGroupFormsAndAnyMemberAnswers(t *testing.T) {
	for _, size := range []int{3, 5} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, size).start()
			leader, followers := g.settle()
			v := followers[0].create("v", protocol.Settings{})
			stamps := make(chan uint64, 100)
			go followers[1].Watch(t.Context(), v.ID, func(v protocol.Volume) { stamps <- v.Stamp }) //nolint:errcheck // it ends with the test

			want := files{}
			for i, m := range g {
				want[m.config.ID] = noise(uint64(i), 300<<10)
				v = m.write("v", files{m.config.ID: want[m.config.ID]})
				g[(i+1)%size].wantFiles(v, want)
			}
			for stamp := range stamps {
				if stamp == v.Stamp {
					break
				}
			}
			_, err := followers[0].CreateVolume(t.Context(), "v", protocol.Settings{})
			wantError(t, err, protocol.ErrVolumeExists, "exists already")
			check(t, followers[1].HandOver(t.Context(), followers[0].config.ID))
			if next, _ := g.settle(); next == leader {
				t.Error("the leader is the same")
			}
			g.wantIdentical()
		})
	}
}

func TestCommitNeedsChunksOnAMajority(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3).start()
	leader, followers := g.settle()
	v := leader.create("v", protocol.Settings{})
	followers[1].stop()

	// The chunks are on the leader alone, as after an upload that was cut short.
	link := rpc.NewLink(leader.config.Listen, must(insecure.Credentials())(t))
	defer link.Close()
	data := noise(1, 1<<20)
	ref := must(save(t.Context(), replicaStore{link.Peer(leader.server.replica.Disk()).Replica(v.ID)}, data))(t)
	b := batch(nil, map[string]content.Ref{"f": ref})
	outcome := must(retried(t, func() (protocol.Outcome, error) { return leader.Reintegrate(t.Context(), v.ID, b) }))(t)
	if got := followers[0].packBytes(); len(outcome.Refusals) > 0 || got < 1<<20 {
		t.Fatalf("at the commit a second member has %d bytes; refused: %v", got, outcome.Refusals)
	}

	leader.wipe()
	followers[1].start()
	v.Stamp = outcome.Stamp
	followers[1].wantFiles(v, files{"f": data})
}

type replicaStore struct{ protocol.Replica }

func (s replicaStore) Get(ctx context.Context, refs []content.Ref) ([]content.Chunk, error) {
	return s.Find(ctx, refs)
}

func TestMemberWithoutQuorumServesFetchesAndFailsTheRest(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3).start()
	g[0].create("v", protocol.Settings{})
	want := files{"f": noise(1, 500<<10)}
	v := g[0].write("v", want)
	_, followers := g.settle()
	last := followers[0]
	watching, ended := make(chan struct{}, 1), make(chan error)
	go func() { ended <- last.Watch(t.Context(), v.ID, func(protocol.Volume) { watching <- struct{}{} }) }()
	<-watching
	for _, m := range g {
		if m != last {
			m.stop()
		}
	}
	wantError(t, <-ended, protocol.ErrUnavailable, "no quorum")

	last.stop()
	last.start().wantFiles(v, want)
	_, err := last.List(t.Context(), v.ID, last.root(v)["f"].ID, v.Stamp+1)
	wantError(t, err, protocol.ErrUnavailable, "no quorum") // rather than an older version
	_, err = last.Reintegrate(t.Context(), v.ID, batch(nil, nil))
	wantError(t, err, protocol.ErrUnavailable, "no quorum")
	_, err = save(t.Context(), last.Chunks(v.ID), "new")
	wantError(t, err, protocol.ErrUnavailable, "quorum")
	if last.health("/readyz") || !last.health("/healthz") {
		t.Error("the member should be alive and not ready")
	}

	other := newMember(t, "other").start()
	for range 5 {
		client := must(rpc.Dial(t.Context(), []string{last.config.Listen, other.config.Listen}, insecure))(t)
		if check(t, client.Close()); client.CutOff() {
			t.Fatal("Dial chose the server without a quorum")
		}
	}
}

func (m *member) health(path string) bool {
	status, _ := m.get(path)
	return status == http.StatusOK
}

func (m *member) awaitReady() {
	m.t.Helper()
	eventually(m.t, "the member is ready", func() error {
		if !m.health("/readyz") {
			return errors.New("it is not")
		}
		return nil
	})
}

func TestCloseHandsOverTheLead(t *testing.T) {
	t.Parallel()
	leader, followers := newGroup(t, 3).start().settle()
	leader.stop()
	// An election would begin only after a timeout.
	heir := must(followers[0].Group(t.Context()))(t).Leader + must(followers[1].Group(t.Context()))(t).Leader
	if !strings.Contains(heir, followers[0].config.ID) && !strings.Contains(heir, followers[1].config.ID) {
		t.Errorf("when the leader has stopped, its followers follow %q", heir)
	}
}

func TestMemberRebuilds(t *testing.T) {
	for _, disk := range []string{"stale", "restored", "empty"} {
		for _, trimmed := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s disk, log trimmed %t", disk, trimmed), func(t *testing.T) {
				t.Parallel()
				testRebuild(t, disk, trimmed)
			})
		}
	}
}

func testRebuild(t *testing.T, disk string, trimmed bool) {
	t.Helper()
	g := newGroup(t, 3).start()
	g[1].create("v", protocol.Settings{})
	g[1].create("gone", protocol.Settings{})
	g[1].write("v", files{"old": noise(1, 400<<10), "removed": "x"})
	g.settle()
	away, backup := g[0], t.TempDir() // the member that founded the group
	away.stop()
	switch disk {
	case "restored":
		check(t, os.CopyFS(backup, os.DirFS(away.config.DataDir)))
		away.start().write("v", files{"removed": "y"})
		g.settle()
		away.stop()
		away.config.DataDir = backup
	case "empty":
		away.wipe()
	}

	want := files{"old": noise(1, 400<<10), "new": noise(2, 3<<20)}
	v := g[1].write("v", files{"new": want["new"], "removed": ""})
	check(t, g[1].DeleteVolume(t.Context(), "gone"))
	for _, m := range g[1:] {
		if m.volume("v"); trimmed {
			check(t, m.server.replica.Trim(t.Context(), 1))
		}
	}
	away.start().awaitReady()
	if disk == "empty" && away.packBytes() < 3<<20 {
		t.Errorf("the member is ready with %d bytes of chunks", away.packBytes())
	}
	g.wantIdentical()
	away.start().wantFiles(v, want) // alone
}

func TestEmptyMembersNeitherFoundNorVote(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3).start()
	g[0].create("v", protocol.Settings{})
	g.settle()
	g[2].stop()
	want := files{"f": "known to a and b"}
	v := g[0].write("v", want)
	g[1].stop()

	// With a's vote, c would lead without the commit.
	g[0].wipe().start()
	g[2].start()
	for _, m := range []*member{g[0], g[2], g[2]} {
		_, err := m.Volumes(t.Context())
		wantError(t, err, protocol.ErrUnavailable, "")
	}
	if state := must(g[0].Group(t.Context()))(t); state.ID != "" || state.Leader != "" || g[0].health("/readyz") {
		t.Errorf("the empty member is in a group: %+v", state)
	}
	g[1].start()
	g.settle()
	g[0].wantFiles(v, want)
}

func TestGroupIsFoundedOnlyByAllItsMembers(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	g[0].start()
	g[1].start()
	_, err := g[0].Volumes(t.Context())
	wantError(t, err, protocol.ErrUnavailable, "not in a group")
	if problem := must(g[0].Group(t.Context()))(t).Members[0].Problem; !strings.Contains(problem, "c at "+g[2].config.Listen+" does not") {
		t.Errorf("the problem is %q", problem)
	}
	g[2].start()
	g.settle()
}

// As under the operator, the members' flags never change.
func TestScaling(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 5)
	for _, m := range g {
		m.config.Peers, m.config.Join = nil, true
		m.start()
	}
	if g[0].health("/readyz") {
		t.Fatal("a member founded a group despite --join")
	}
	check(t, g[1].FoundGroup(t.Context(), g[:1].addresses()))
	g[0].create("v", protocol.Settings{})
	wantError(t, g[1].FoundGroup(t.Context(), g[:3].addresses()), protocol.ErrInvalid, "a is in a group already")

	want, current := files{}, g[:1]
	for i, next := range []group{g[:3], g, g[2:], g[4:], g[:3]} {
		name := fmt.Sprint("f", i)
		want[name] = noise(uint64(i), 600<<10)
		current[0].write("v", files{name: want[name]})
		must(retried(t, func() (any, error) { return nil, current[0].SetMembers(t.Context(), next.addresses()) }))(t)
		next.settle()
		current = next
	}
	v := g[0].volume("v")
	if g[4].awaitNotReady(); g[3].health("/readyz") {
		t.Error("a member that was removed is ready")
	}
	current.wantIdentical()
	g[1].start().wantFiles(v, want)
}

func (m *member) awaitNotReady() {
	m.t.Helper()
	eventually(m.t, "the member is not ready", func() error {
		if m.health("/readyz") {
			return errors.New("it is")
		}
		return nil
	})
}

func TestSetMembersRefusesStrangers(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3)
	for _, m := range g {
		m.config.Peers = nil
	}
	g[0].start()
	g[1].start()
	wantError(t, g[0].SetMembers(t.Context(), g.addresses()), protocol.ErrInvalid, "belongs to another group")
	wantError(t, g[0].SetMembers(t.Context(), g[:2].addresses()), protocol.ErrInvalid, "not 2")
	wantError(t, g[0].SetMembers(t.Context(), map[string]string{"z": g[1].config.Listen}), protocol.ErrInvalid, "is called b")
	wantError(t, g[0].HandOver(t.Context(), "b"), protocol.ErrInvalid, "no voter")
}

func TestRecoverFromOneMember(t *testing.T) {
	t.Parallel()
	g := newGroup(t, 3).start()
	g[0].create("v", protocol.Settings{})
	want := files{"kept": noise(1, 300<<10)}
	g[0].write("v", want)
	g.settle()
	survivor := g[2]
	survivor.stop()
	g[0].write("v", files{"lost": "only a and b had it"})
	seen := g[0].volume("v")
	g[0].wipe()
	g[1].stop()

	_, err := Recover(t.Context(), t.TempDir(), survivor.config.Logger)
	wantError(t, err, nil, "not a data directory")
	if report := must(Recover(t.Context(), survivor.config.DataDir, survivor.config.Logger))(t); len(report.Problems) > 0 {
		t.Fatal(report.Problems)
	}
	want["after"] = "the recovery"
	v := survivor.start().write("v", want)
	// The volume has that stamp again, but by another commit.
	_, err = survivor.Changes(runs.PresentFixed(t.Context(), runs.Position{Run: seen.Run, Stamp: seen.Stamp}), v.ID, seen.Stamp, seen.Stamp)
	wantError(t, err, protocol.ErrForked, "gone back in time")

	// A member of the old group that does come back stays out, for good.
	wantError(t, <-g[1].start().server.Failed(), nil, "has been recovered")
	g[1].stop()
	_, err = Start(g[1].config)
	wantError(t, err, nil, "has been recovered")

	g[0].start()
	g[1].wipe().start()
	g.wantIdentical()
	g[0].start().wantFiles(v, want)
}
