package rpc

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// kinds gives each kind of error its status code.
var kinds = []struct {
	err  error
	code codes.Code
}{
	{protocol.ErrNoVolume, codes.NotFound},
	{protocol.ErrVolumeExists, codes.AlreadyExists},
	{protocol.ErrNoConflict, codes.FailedPrecondition},
	{protocol.ErrInvalid, codes.InvalidArgument},
	{content.ErrCorrupt, codes.InvalidArgument},
	{protocol.ErrNoSpace, codes.ResourceExhausted},
	{content.ErrMissing, codes.DataLoss},
	{protocol.ErrForked, codes.Aborted},
	{protocol.ErrTooOld, codes.Unimplemented},
	{protocol.ErrDenied, codes.PermissionDenied},
	{protocol.ErrCertificate, codes.Unauthenticated},
	{protocol.ErrUnavailable, codes.Unavailable},
	{protocol.ErrUnavailable, codes.Canceled},
	{protocol.ErrUnavailable, codes.DeadlineExceeded},
	{context.Canceled, codes.Canceled},
	{context.DeadlineExceeded, codes.DeadlineExceeded},
}

// toStatus prepares a server's error for the wire.
func toStatus(err error) error {
	if err == nil {
		return nil
	}
	text := strings.ToValidUTF8(err.Error(), "?")
	for _, kind := range kinds {
		if errors.Is(err, kind.err) {
			return status.Error(kind.code, text)
		}
	}
	return status.Error(codes.Internal, text)
}

// fromStatus gives an error from the wire its kind again.
func fromStatus(err error) error {
	s, isStatus := status.FromError(err)
	if err == nil || !isStatus {
		return err
	}
	// It has no code of its own, since nodes of release 1 must take it for ErrNoVolume.
	if s.Code() == codes.NotFound && s.Message() == protocol.ErrDeleted.Error() {
		return protocol.ErrDeleted
	}
	if s.Code() == codes.PermissionDenied && s.Message() == protocol.ErrPreempted.Error() {
		return protocol.ErrPreempted
	}
	for _, kind := range kinds {
		if kind.code == s.Code() {
			return protocol.Errorf(kind.err, "%s", s.Message())
		}
	}
	return errors.New(s.Message())
}
