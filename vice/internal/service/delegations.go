package service

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/lender"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// accessCheckPause is the least time between two checks of a stream's access. Without it,
// every commit would cost a read for every stream.
const accessCheckPause = 500 * time.Millisecond

// Share implements protocol.Service. Only the leader may be asked, and ctx must end with its reign.
func (s *Service) Share(ctx context.Context, id tree.ID, from <-chan delegation.NodeMessage, tell func(delegation.ViceMessage)) error {
	hello, err := awaitHello(ctx, from)
	if hello == nil {
		return err
	}
	committed, cancel := s.config.Callbacks.Add(id)
	defer cancel()
	// A grant's stamp must cover what was committed under earlier leaders.
	if err := s.config.Log.Barrier(ctx); err != nil {
		return err
	}
	allowed, err := s.allowedRights(ctx, id)
	if err != nil {
		return err
	}
	stream, err := s.lender.Open(id, *hello, allowed)
	if err != nil {
		return err
	}

	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer stream.Break()
	running, stop := context.WithCancel(ctx)
	defer stop()
	failed := make(chan error, 2)
	helpers.Go(func() { failed <- s.tellAll(running, id, stream, tell) })
	helpers.Go(func() { failed <- s.watchAccess(running, id, allowed, committed) })
	for {
		select {
		case m, isOpen := <-from:
			if !isOpen {
				stream.Leave()
				return nil
			}
			if err := m.Validate(); err != nil {
				return protocol.Errorf(protocol.ErrInvalid, "%v", err)
			}
			stream.Receive(m)
		case <-stream.Failed():
			return stream.Err()
		case err := <-failed:
			if errors.Is(err, protocol.ErrDenied) || errors.Is(err, protocol.ErrCertificate) {
				stream.Leave() // the node cannot send its changes, so nobody need wait for them
			}
			return err
		}
	}
}

// awaitHello returns the first message, with the name that Vice knows the node by. It returns
// neither that nor an error if the node says goodbye first.
func awaitHello(ctx context.Context, from <-chan delegation.NodeMessage) (*delegation.Hello, error) {
	select {
	case m, isOpen := <-from:
		if !isOpen {
			return nil, nil
		}
		if err := m.Validate(); err != nil {
			return nil, protocol.Errorf(protocol.ErrInvalid, "%v", err)
		}
		if m.Hello == nil || m.Hello.Node == "" && nodeOf(ctx) == "" {
			return nil, protocol.Errorf(protocol.ErrInvalid, "a stream begins with a hello that names the node")
		}
		hello := *m.Hello
		hello.Node = cmp.Or(nodeOf(ctx), hello.Node)
		return &hello, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// allowedRights returns what the caller may be lent.
func (s *Service) allowedRights(ctx context.Context, id tree.ID) (allowed delegation.Rights, err error) {
	err = s.read(ctx, id, func(v *volume.Volume) error {
		allowed = delegation.ShareLock
		if mayWrite(ctx, v.State()) == nil {
			allowed = delegation.All
		}
		return nil
	})
	return allowed, err
}

// watchAccess fails when the caller's rights are no longer those that its stream began with, or ctx ends.
func (s *Service) watchAccess(ctx context.Context, id tree.ID, allowed delegation.Rights, committed <-chan struct{}) error {
	for {
		select {
		case <-committed:
		case <-ctx.Done():
			return ctx.Err()
		}
		current, err := s.allowedRights(ctx, id)
		if err != nil {
			return err
		}
		if current != allowed {
			return protocol.Errorf(protocol.ErrUnavailable, "the node's access to the volume has changed")
		}
		select {
		case <-time.After(accessCheckPause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// tellAll passes on the table's messages until ctx ends.
func (s *Service) tellAll(ctx context.Context, id tree.ID, stream *lender.Stream, tell func(delegation.ViceMessage)) error {
	for ctx.Err() == nil {
		for _, m := range stream.Next(ctx) {
			if m.Grant != nil {
				if err := s.completeGrant(ctx, id, m.Grant); err != nil {
					return err
				}
			}
			tell(m)
		}
	}
	return ctx.Err()
}

// completeGrant adds what the table does not know. An earlier holder's commits and leases were
// applied here before it was answered, and so before it gave up its delegation.
func (s *Service) completeGrant(ctx context.Context, id tree.ID, grant *delegation.Grant) error {
	return s.read(ctx, id, func(v *volume.Volume) error {
		grant.Stamp = v.State().Stamp
		grant.Locked, grant.AreAllLocked = v.LeasedFiles(delegation.MaxLocked)
		return nil
	})
}
