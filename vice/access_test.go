package vice

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func (m *member) connect(t *testing.T, security rpc.Security) *grpc.ClientConn {
	conn := must(grpc.NewClient("passthrough:///"+m.config.Listen, grpc.WithNoProxy(), grpc.WithTransportCredentials(must(security.Credentials())(t))))(t)
	t.Cleanup(func() { check(t, conn.Close()) })
	return conn
}

// call makes any call with an empty request, and returns how its first reply goes.
func call(ctx context.Context, conn *grpc.ClientConn, method string) codes.Code {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, method)
	if err == nil {
		_ = stream.SendMsg(&vicepb.Empty{}) // RecvMsg has the status
		err = stream.RecvMsg(&vicepb.Empty{})
	}
	return status.Code(err)
}

// TestAccess makes its calls at a follower, so changes are passed on to the leader.
func TestAccess(t *testing.T) {
	t.Parallel()
	g, ca := newSecureGroup(t, 3)
	_, followers := g.start().settle()
	for name, test := range map[string]func(*testing.T, *member, pkitest.CA){
		"roles": testRoles, "volumes": testVolumeAccess, "sites": testSites, "revocation": testRevocation,
		"revocation by a site": testRevocationBySite, "sessions": testSessions, "chunks": testChunkPrivacy,
	} {
		t.Run(name, func(t *testing.T) { test(t, followers[0].as(t, ca.Dir(pki.Admin, "root")), ca) })
	}
	g.wantIdentical()
}

func testRoles(t *testing.T, admin *member, ca pkitest.CA) {
	posing := metadata.AppendToOutgoingContext(t.Context(), "coda-relayed", "1", "coda-caller-bin", `{"role":"member","name":"a"}`)
	for _, role := range []pki.Role{pki.Node, pki.Admin, pki.Member} {
		conn := admin.connect(t, rpc.Security{TLSDir: ca.Dir(role, "x")})
		for _, service := range []grpc.ServiceDesc{vicepb.Vice_ServiceDesc, vicepb.Operations_ServiceDesc, vicepb.Peer_ServiceDesc} {
			var names []string
			for _, method := range service.Methods {
				names = append(names, method.MethodName)
			}
			for _, stream := range service.Streams {
				names = append(names, stream.StreamName)
			}
			for _, name := range names {
				forMembers := strings.HasSuffix(service.ServiceName, "Peer")
				forAdmins := strings.HasSuffix(service.ServiceName, "Operations") || slices.Contains([]string{"CreateVolume", "UpdateVolume", "DeleteVolume"}, name)
				want := role != pki.Member && forMembers || role == pki.Node && forAdmins
				if code := call(posing, conn, "/"+service.ServiceName+"/"+name); (code == codes.PermissionDenied) != want {
					t.Errorf("%s of %s by the role %s gave %s", name, service.ServiceName, role, code)
				}
			}
		}
	}
}

// everyCall returns the calls that read a volume, and those that write it.
func everyCall(ctx context.Context, m *member, v protocol.Volume, file tree.Object) (reads, writes map[string]func() error) {
	lease := func(exclusive bool) error {
		_, err := m.Lease(ctx, v.ID, protocol.Lease{File: tree.NewMint().Next(), Request: tree.NewMint().Next(), Locks: []protocol.Lock{{Exclusive: exclusive}}})
		return err
	}
	firstOf := func(watch func(context.Context, func()) error) error {
		watching, heard := context.WithCancel(ctx)
		defer heard()
		if err := watch(watching, heard); watching.Err() == nil {
			return err
		}
		return nil
	}
	second := func(_ any, err error) error { return err }
	reads = map[string]func() error{
		"Volume":      func() error { return second(m.Volume(ctx, v.Name)) },
		"Changes":     func() error { return second(m.Changes(ctx, v.ID, 0, v.Stamp)) },
		"List":        func() error { return second(m.List(ctx, v.ID, tree.Root, v.Stamp)) },
		"Validate":    func() error { return second(m.Validate(ctx, v.ID, []protocol.Version{{Object: file.ID}}, v.Stamp)) },
		"Conflicts":   func() error { return second(m.Conflicts(ctx, v.ID)) },
		"Has":         func() error { return second(m.Chunks(v.ID).Has(ctx, []content.Ref{file.Content})) },
		"Get":         func() error { return second(m.read(v, file.Content)) },
		"Mend":        func() error { return second(m.Mend(ctx, v.ID, nil)) },
		"shared lock": func() error { return lease(false) },
		"Watch": func() error {
			return firstOf(func(ctx context.Context, heard func()) error {
				return m.Watch(ctx, v.ID, func(protocol.Volume) { heard() })
			})
		},
		"WatchFiles": func() error {
			return firstOf(func(ctx context.Context, heard func()) error {
				return m.WatchFiles(ctx, v.ID, 0, []tree.ID{tree.Root}, func(protocol.Break) { heard() })
			})
		},
	}
	writes = map[string]func() error{
		"Put": func() error { return second(save(ctx, m.Chunks(v.ID), "new")) },
		"Reserve": func() error {
			return second(m.Reserve(ctx, v.ID, protocol.ReserveRequest{Holder: tree.NewMint().Next(), Sequence: 1, Node: "n", Claims: []string{"db"}}))
		},
		"exclusive lock": func() error { return lease(true) },
		"Resolve": func() error {
			if err := m.Resolve(ctx, v.ID, protocol.Resolution{Conflict: file.ID, Node: "n"}); !errors.Is(err, protocol.ErrNoConflict) {
				return err
			}
			return nil
		},
		"Reintegrate": func() error {
			b := batch(nil, map[string]content.Ref{tree.NewMint().Next().String(): file.Content})
			outcome, err := m.Reintegrate(ctx, v.ID, b)
			if len(outcome.Refusals) == len(b.Records) {
				return protocol.Errorf(protocol.ErrDenied, "%s", outcome.Refusals[0].Reason)
			}
			return err
		},
	}
	return reads, writes
}

// wantAccess checks every call of m on a volume that has the file f. nil is for those that succeed.
func (m *member) wantAccess(admin *member, name string, onRead, onWrite error) {
	m.t.Helper()
	v := admin.volume(name)
	reads, writes := everyCall(m.t.Context(), m, v, admin.root(v)["f"])
	for want, calls := range map[*error]map[string]func() error{&onRead: reads, &onWrite: writes} {
		for what, call := range calls {
			err := call()
			if errors.Is(err, protocol.ErrUnavailable) && !errors.Is(*want, protocol.ErrUnavailable) {
				_, err = retried(m.t, func() (any, error) { return nil, call() })
			}
			if !errors.Is(err, *want) {
				m.t.Errorf("%s on %s gave %v; want %v", what, name, err, *want)
			}
		}
	}
	all, _ := m.Volumes(m.t.Context())
	if listed := slices.ContainsFunc(all, func(v protocol.Volume) bool { return v.Name == name }); listed != (onRead == nil) {
		m.t.Errorf("%s is listed: %t", name, listed)
	}
}

func (m *member) createWithFile(name string, access protocol.Access) protocol.Volume {
	m.create(name, protocol.Settings{Access: access})
	return m.write(name, files{"f": "contents of " + name})
}

// watch returns once m has a callback, with the way to its end.
func (m *member) watch(v protocol.Volume) <-chan error {
	heard, ended := make(chan bool, 100), make(chan error, 1)
	go func() { ended <- m.Watch(m.t.Context(), v.ID, func(protocol.Volume) { heard <- true }) }()
	select {
	case <-heard:
	case err := <-ended:
		m.t.Fatal(err)
	}
	return ended
}

func testVolumeAccess(t *testing.T, admin *member, ca pkitest.CA) {
	denied := protocol.ErrDenied
	node := func(name string, volumes ...string) *member { return admin.as(t, ca.Dir(pki.Node, name, volumes...)) }
	v := admin.createWithFile("listed", protocol.Access{
		Nodes: map[string]protocol.Permission{"writer": protocol.ReadWrite, "reader": protocol.ReadOnly}, Others: protocol.NoAccess,
	})
	admin.createWithFile("open", protocol.Access{})
	writer, reader, other := node("writer"), node("reader"), node("other")
	writer.wantAccess(admin, "listed", nil, nil)
	reader.wantAccess(admin, "listed", nil, denied)
	other.wantAccess(admin, "listed", denied, denied)
	other.wantAccess(admin, "open", nil, nil)
	admin.wantAccess(admin, "listed", nil, nil)
	if !reader.volume("listed").ReadOnly || writer.volume("listed").ReadOnly {
		t.Error("the nodes are not told whether they may write")
	}

	limited := node("writer", "open")
	limited.wantAccess(admin, "open", nil, nil)
	limited.wantAccess(admin, "listed", denied, denied)
	_, err := limited.Volume(t.Context(), "absent")
	wantError(t, err, denied, "no access")

	// A batch whose answer was lost gets it, although the node may no longer write.
	b := batch(nil, map[string]content.Ref{"g": admin.root(v)["f"].Content})
	first := must(writer.Reintegrate(t.Context(), v.ID, b))(t)
	ended := reader.watch(v)
	must(admin.UpdateVolume(t.Context(), "listed", protocol.Settings{Access: protocol.Access{
		Nodes: map[string]protocol.Permission{"reader": protocol.NoAccess}, Others: protocol.ReadOnly,
	}}))(t)
	wantError(t, <-ended, denied, "node reader has no access")
	writer.wantAccess(admin, "listed", nil, denied)
	if again := must(writer.Reintegrate(t.Context(), v.ID, b))(t); again.Stamp != first.Stamp || len(again.Refusals) > 0 {
		t.Errorf("the batch's second outcome is %+v", again)
	}
}

func testSites(t *testing.T, admin *member, ca pkitest.CA) {
	denied := protocol.ErrDenied
	admin.createWithFile("shared", protocol.Access{
		Nodes: map[string]protocol.Permission{"n": protocol.ReadWrite, "*@ship": protocol.ReadOnly, "bridge@ship": protocol.ReadWrite}, Others: protocol.NoAccess,
	})
	admin.createWithFile("hub", protocol.Access{})
	ship := ca.NewSite("ship", "shared")
	namesake, bridge := admin.as(t, ship.Dir(pki.Node, "n")), admin.as(t, ship.Dir(pki.Node, "bridge"))
	namesake.wantAccess(admin, "shared", nil, denied)
	namesake.wantAccess(admin, "hub", denied, denied)
	bridge.wantAccess(admin, "shared", nil, nil)
	admin.as(t, ca.NewSite("shop", "shared").Dir(pki.Node, "bridge")).wantAccess(admin, "shared", denied, denied)
	if v := bridge.write("shared", files{"g": "signed"}); admin.root(v)["g"].Author != "bridge@ship" || v.Caller != "bridge@ship" {
		t.Errorf("the file's author is %q, and the caller %q", admin.root(v)["g"].Author, v.Caller)
	}

	check(t, admin.Revoke(t.Context(), "*@ship"))
	check(t, admin.Reinstate(t.Context(), "*@ship"))
	admin.volume("shared") // the follower has caught up
	_, err := admin.dial(t, ship.Dir(pki.Node, "new"))
	wantError(t, err, protocol.ErrCertificate, "new@ship was revoked")
	admin.as(t, ca.NewSite("ship", "shared").Dir(pki.Node, "n")).wantAccess(admin, "shared", nil, denied)
}

func testRevocationBySite(t *testing.T, admin *member, ca pkitest.CA) {
	ctx, denied := t.Context(), protocol.ErrDenied
	admin.createWithFile("plant", protocol.Access{})
	plant := ca.NewSite("plant", "plant")
	operator, worker := admin.as(t, plant.Dir(pki.Node, pki.SiteOperator)), admin.as(t, plant.Dir(pki.Node, "worker"))
	wantRevoked := func(dir string) {
		t.Helper()
		admin.volume("plant") // the follower has caught up
		_, err := admin.dial(t, dir)
		wantError(t, err, protocol.ErrCertificate, "was revoked")
	}

	for _, holder := range []string{"n", "n@mill", "*@mill", "*@plant", "admin:me"} {
		wantError(t, operator.Revoke(ctx, holder), denied, "only single nodes of its own")
		wantError(t, operator.Reinstate(ctx, holder), denied, "only single nodes of its own")
	}
	wantError(t, worker.Revoke(ctx, "n@plant"), denied, "may not call")
	wantError(t, admin.as(t, ca.Dir(pki.Node, pki.SiteOperator)).Revoke(ctx, "n"), denied, "may not call")
	wantError(t, operator.HandOver(ctx, ""), denied, "may not call")

	stolen := plant.Dir(pki.Node, "n")
	check(t, operator.Revoke(ctx, "n@plant"))
	wantRevoked(stolen)
	worker.wantAccess(admin, "plant", nil, nil)

	// Neither the hub nor the site lifts the other's revocation.
	check(t, admin.Reinstate(ctx, "n@plant"))
	wantRevoked(plant.Dir(pki.Node, "n"))
	check(t, errors.Join(admin.Revoke(ctx, "n@plant"), operator.Reinstate(ctx, "n@plant")))
	wantRevoked(plant.Dir(pki.Node, "n"))
	if seen := must(operator.Revocations(ctx))(t); len(seen) != 1 || !seen[0].BySite || !seen[0].Reinstated {
		t.Errorf("the site sees %+v", seen)
	}
	check(t, admin.Reinstate(ctx, "n@plant"))
	wantRevoked(stolen)
	admin.as(t, plant.Dir(pki.Node, "n")).wantAccess(admin, "plant", nil, nil)
}

func testRevocation(t *testing.T, admin *member, ca pkitest.CA) {
	v := admin.createWithFile("revoked", protocol.Access{})
	stolenDir := ca.Dir(pki.Node, "stolen")
	stolen, honest, rogue := admin.as(t, stolenDir), admin.as(t, ca.Dir(pki.Node, "honest")), admin.as(t, ca.Dir(pki.Admin, "rogue"))
	stolen.wantAccess(admin, "revoked", nil, nil)
	ended := stolen.watch(v)
	check(t, errors.Join(admin.Revoke(t.Context(), "stolen"), admin.Revoke(t.Context(), "admin:rogue")))
	wantError(t, <-ended, protocol.ErrUnavailable, "") // with the reason, unless its connection was closed first
	stolen.wantAccess(admin, "revoked", protocol.ErrUnavailable, protocol.ErrUnavailable)
	honest.wantAccess(admin, "revoked", nil, nil)
	wantError(t, rogue.DeleteVolume(t.Context(), "revoked"), protocol.ErrUnavailable, "")
	admin.volume("revoked")

	// Nodes hear of it with any volume, old or new, and can judge each other offline.
	for _, state := range []protocol.Volume{honest.volume("revoked"), admin.create("later", protocol.Settings{})} {
		wantError(t, state.MayRead(must(pki.OpenDir(stolenDir).Identity())(t)), protocol.ErrCertificate, "was revoked")
	}

	newDir := ca.Dir(pki.Node, "stolen")
	_, err := admin.dial(t, newDir)
	wantError(t, err, protocol.ErrCertificate, "the certificate of stolen was revoked")
	check(t, admin.Reinstate(t.Context(), "stolen"))
	admin.as(t, newDir).wantAccess(admin, "revoked", nil, nil)
	_, err = admin.dial(t, stolenDir)
	wantError(t, err, protocol.ErrCertificate, "was revoked")
}

// testSessions has a node use the IDs of another, which any reader can see.
func testSessions(t *testing.T, admin *member, ca pkitest.CA) {
	v := admin.createWithFile("sessions", protocol.Access{})
	victim, thief := admin.as(t, ca.Dir(pki.Node, "victim")), admin.as(t, ca.Dir(pki.Node, "thief"))
	file := admin.root(v)["f"]
	own := batch(nil, map[string]content.Ref{"own": file.Content})
	forged := batch(nil, map[string]content.Ref{"forged": file.Content})
	forged.ID, forged.Node = own.ID, "victim"
	for i := range forged.Records {
		forged.Records[i].ID = own.Records[i].ID
	}
	must(thief.Reintegrate(t.Context(), v.ID, forged))(t)
	v.Stamp = must(victim.Reintegrate(t.Context(), v.ID, own))(t).Stamp
	if root := admin.root(v); root["own"].Author != "victim" || root["forged"].Author != "thief" {
		t.Errorf("the files are %v", root)
	}

	mint, locks := tree.NewMint(), []protocol.Lock{{Exclusive: true}}
	must(victim.Lease(t.Context(), v.ID, protocol.Lease{File: file.ID, Request: mint.Next(), Locks: locks}))(t)
	must(thief.Lease(t.Context(), v.ID, protocol.Lease{File: file.ID, Request: mint.Next()}))(t)
	if must(victim.Lease(t.Context(), v.ID, protocol.Lease{File: file.ID, Request: mint.Next(), Locks: locks, Holding: true}))(t).Expired {
		t.Error("another node has released the lock")
	}
}

// wantHidden checks that m cannot tell, through v, a version that exists elsewhere from one that does not.
func (m *member) wantHidden(v protocol.Volume, data string) {
	m.t.Helper()
	ctx, chunks, known := m.t.Context(), m.Chunks(v.ID), new(content.Memory)
	root := must(save(ctx, known, data))(m.t)
	index := must(known.Get(ctx, []content.Ref{root}))(m.t)
	refs := append(must(index[0].Children())(m.t), root)
	if has := must(chunks.Has(ctx, refs))(m.t); slices.Contains(has, true) {
		m.t.Errorf("%s has %v", v.Name, has)
	}
	for _, ref := range []content.Ref{root, refs[0]} {
		_, err := chunks.Get(ctx, []content.Ref{ref})
		wantError(m.t, err, content.ErrMissing, "")
	}
	if v.ReadOnly {
		return
	}
	wantError(m.t, chunks.Put(ctx, index), content.ErrMissing, "")
	wantError(m.t, chunks.Put(ctx, []content.Chunk{{Ref: refs[0], Packed: []byte("\x00a guess")}}), protocol.ErrInvalid, "do not match")
	b := batch(nil, map[string]content.Ref{"stolen": root})
	if outcome := must(m.Reintegrate(ctx, v.ID, b))(m.t); len(outcome.Refusals) != len(b.Records) {
		m.t.Errorf("a file of %s was given the contents", v.Name)
	}

	// Nor by a store that a later one hides, or by a record that only gets into a conflict.
	mint := tree.NewMint()
	b = batch(nil, map[string]content.Ref{"stolen": root})
	b.Records = append(b.Records, tree.Record{ID: mint.Next(), Op: tree.OpStore, Object: b.Records[0].Object, Kind: tree.File})
	must(m.Reintegrate(ctx, v.ID, b))(m.t)
	b.ID, b.Leading, b.Records = mint.Next(), 0, []tree.Record{{
		ID: mint.Next(), Op: tree.OpSet, Object: mint.Next(), Kind: tree.File, Attribute: "user.a", Value: tree.Value{Present: true}, Content: root,
	}}
	_, err := m.Reintegrate(ctx, v.ID, b)
	wantError(m.t, err, protocol.ErrInvalid, "has contents")
	_, err = chunks.Get(ctx, []content.Ref{root})
	wantError(m.t, err, content.ErrMissing, "")
}

func testChunkPrivacy(t *testing.T, admin *member, ca pkitest.CA) {
	node := admin.as(t, ca.Dir(pki.Node, "n"))
	common, late, cloned := files{"common": noise(1, 400<<10)}, noise(2, 400<<10), noise(3, 400<<10)
	admin.create("origin", protocol.Settings{})
	node.write("origin", common)
	snapshot := must(admin.CloneVolume(t.Context(), "origin", "snapshot", true))(t)
	clone := must(admin.CloneVolume(t.Context(), "origin", "clone", false))(t)
	origin := node.write("origin", files{"late": late})
	node.write("clone", files{"cloned": cloned})

	node.wantFiles(snapshot, common)
	node.wantHidden(snapshot, late)
	node.wantHidden(admin.create("unrelated", protocol.Settings{}), late)
	node.wantFiles(origin, files{"common": common["common"], "late": late})
	node.wantHidden(origin, cloned)
	node.wantHidden(clone, late)
	check(t, admin.DeleteVolume(t.Context(), "origin"))
	node.wantHidden(clone, late)

	// Who has the bytes can store them, also with a collection between upload and commit.
	ref := must(save(t.Context(), node.Chunks(clone.ID), late))(t)
	must(admin.Scrub(t.Context()))(t)
	outcome := must(node.Reintegrate(t.Context(), clone.ID, batch(nil, map[string]content.Ref{"late": ref})))(t)
	clone.Stamp = outcome.Stamp
	want := files{"late": late, "cloned": cloned}
	maps.Copy(want, common)
	node.wantFiles(clone, want)
}
