package rpc

import (
	"context"
	"encoding/json"
	"errors"
	"path"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc/vicepb"
)

// callerHeader says, from one member to another, whose call is being passed on.
const callerHeader = "coda-caller-bin"

// nodeCalls are all that a node may call. The service decides about each volume.
var nodeCalls = map[string]bool{
	vicepb.Vice_Probe_FullMethodName:         true,
	vicepb.Vice_Pulse_FullMethodName:         true,
	vicepb.Vice_GetVolume_FullMethodName:     true,
	vicepb.Vice_ListVolumes_FullMethodName:   true,
	vicepb.Vice_Watch_FullMethodName:         true,
	vicepb.Vice_WatchFiles_FullMethodName:    true,
	vicepb.Vice_Validate_FullMethodName:      true,
	vicepb.Vice_Lease_FullMethodName:         true,
	vicepb.Vice_Reserve_FullMethodName:       true,
	vicepb.Vice_KeepAside_FullMethodName:     true,
	vicepb.Vice_Share_FullMethodName:         true,
	vicepb.Vice_Changes_FullMethodName:       true,
	vicepb.Vice_List_FullMethodName:          true,
	vicepb.Vice_Reintegrate_FullMethodName:   true,
	vicepb.Vice_Stage_FullMethodName:         true,
	vicepb.Vice_CommitStaged_FullMethodName:  true,
	vicepb.Vice_KeepUploads_FullMethodName:   true,
	vicepb.Vice_HasChunks_FullMethodName:     true,
	vicepb.Vice_GetChunks_FullMethodName:     true,
	vicepb.Vice_PutChunks_FullMethodName:     true,
	vicepb.Vice_MendChunks_FullMethodName:    true,
	vicepb.Vice_ListConflicts_FullMethodName: true,
	vicepb.Vice_ListKeptFiles_FullMethodName: true,
	vicepb.Vice_Resolve_FullMethodName:       true,
}

// siteCalls are what a site's operator may call besides. The service keeps it to its own site.
var siteCalls = map[string]bool{
	vicepb.Operations_Revoke_FullMethodName:          true,
	vicepb.Operations_Reinstate_FullMethodName:       true,
	vicepb.Operations_ListRevocations_FullMethodName: true,
}

// userCalls are all that a user may call. A user has no cache, and so takes no callbacks, locks or delegations.
var userCalls = map[string]bool{
	vicepb.Vice_Probe_FullMethodName:         true,
	vicepb.Vice_GetVolume_FullMethodName:     true,
	vicepb.Vice_List_FullMethodName:          true,
	vicepb.Vice_Reintegrate_FullMethodName:   true,
	vicepb.Vice_Stage_FullMethodName:         true,
	vicepb.Vice_CommitStaged_FullMethodName:  true,
	vicepb.Vice_KeepUploads_FullMethodName:   true,
	vicepb.Vice_HasChunks_FullMethodName:     true,
	vicepb.Vice_GetChunks_FullMethodName:     true,
	vicepb.Vice_PutChunks_FullMethodName:     true,
	vicepb.Vice_ListConflicts_FullMethodName: true,
	vicepb.Vice_ListKeptFiles_FullMethodName: true,
	vicepb.Vice_Resolve_FullMethodName:       true,
}

// mayCall holds the roles. A member has every volume on its disk, so nothing is kept from it.
func mayCall(who pki.Identity, method string) bool {
	switch who.Role {
	case pki.Member:
		return true
	case pki.Admin:
		return !strings.HasPrefix(method, "/"+vicepb.Peer_ServiceDesc.ServiceName+"/")
	case pki.User:
		return userCalls[method]
	default:
		return nodeCalls[method] || who.IsSiteOperator() && siteCalls[method]
	}
}

// Guard is what a server asks about, and tells of, its authenticated callers.
type Guard struct {
	// Revoked returns an error for a revoked holder. It must be quick.
	Revoked func(pki.Identity) error
	// Refused hears of each protocol.ErrCertificate and protocol.ErrDenied.
	Refused func(from string, err error)
}

// admit runs when a call's headers have arrived, before its request is read.
func (g Guard) admit(ctx context.Context, call *tap.Info) (context.Context, error) {
	ctx = receiveHolder(receivePosition(ctx, call.Header), call.Header)
	who, authenticated := PeerIdentity(ctx)
	if !authenticated {
		return ctx, nil
	}
	if passed := call.Header.Get(callerHeader); who.Role == pki.Member && len(passed) > 0 {
		if who = (pki.Identity{}); json.Unmarshal([]byte(passed[len(passed)-1]), &who) != nil {
			return nil, status.Error(codes.InvalidArgument, "the caller that a member has passed on is malformed")
		}
	}
	ctx = protocol.WithCaller(ctx, who)
	err := g.Revoked(who)
	if err == nil && !mayCall(who, call.FullMethodName) {
		err = protocol.Errorf(protocol.ErrDenied, "%s has the role %s, which may not call %.60s", who.Name, who.Role, path.Base(call.FullMethodName))
	}
	return ctx, g.note(ctx, toStatus(err))
}

// PassCaller is how a member hands a call's caller to the next.
func PassCaller(ctx context.Context) context.Context {
	who, known := protocol.Caller(ctx)
	if !known {
		return ctx
	}
	if who.Role == pki.User {
		// A leader of a release without users would let one into every volume. It reads only the first value, and refuses this.
		ctx = metadata.AppendToOutgoingContext(ctx, callerHeader, "")
	}
	text, _ := json.Marshal(who) // a time that is out of range leaves it empty, which is refused
	return metadata.AppendToOutgoingContext(ctx, callerHeader, string(text))
}

// note returns the status that a call ends with, having reported a refusal.
func (g Guard) note(ctx context.Context, result error) error {
	if err := fromStatus(result); errors.Is(err, protocol.ErrDenied) || errors.Is(err, protocol.ErrCertificate) {
		g.Refused(addressOf(ctx), err)
	}
	return result
}

// streams bounds the calls of each node, and cuts off the replies to a caller that
// is revoked meanwhile.
func (g Guard) streams() grpc.StreamServerInterceptor {
	var open tally
	return func(server any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		ctx := stream.Context()
		who, known := protocol.Caller(ctx)
		if !known || who.Role == pki.Member {
			return handler(server, stream)
		}
		leave, err := open.enter(who, "calls", 2*maxCalls)
		if err != nil {
			return g.note(ctx, toStatus(err))
		}
		defer leave()
		err = handler(server, guardedStream{stream, func() error { return g.Revoked(who) }})
		if errors.Is(err, protocol.ErrCertificate) {
			err = toStatus(err)
		}
		return g.note(ctx, err)
	}
}

type guardedStream struct {
	grpc.ServerStream
	check func() error
}

func (s guardedStream) SendMsg(m any) error {
	if err := s.check(); err != nil {
		return err
	}
	return s.ServerStream.SendMsg(m)
}
