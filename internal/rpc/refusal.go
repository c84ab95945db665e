package rpc

import (
	"errors"
	"fmt"
	"strings"

	"google.golang.org/grpc/credentials"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

// forDialling returns a client's credentials, unless its own files show that no
// server would accept them. A refused handshake could not say why.
func (s Security) forDialling() (credentials.TransportCredentials, error) {
	keys, err := s.Keys()
	if err != nil {
		return nil, err
	}
	if keys != nil {
		if err := keys.Check(); err != nil {
			return nil, protocol.Errorf(protocol.ErrCertificate, "waiting for a valid certificate: %v", err)
		}
	}
	return credentialsOf(keys), nil
}

// explainProbe says why a server that took the connection has not answered.
func explainProbe(server string, err error) error {
	// gRPC keeps only the text of a handshake's failure.
	_, theirs, distrusted := strings.Cut(err.Error(), "handshake failed: its certificate")
	switch {
	case errors.Is(err, protocol.ErrCertificate):
		return fmt.Errorf("%s (%w)", server, err)
	case distrusted:
		return protocol.Errorf(protocol.ErrCertificate, "%s (its certificate%s)", server, strings.TrimSuffix(theirs, `"`))
	case strings.Contains(err.Error(), "remote error: tls: bad certificate"):
		return protocol.Errorf(protocol.ErrCertificate, "%s (it does not trust the CA of this certificate, or its clock is wrong)", server)
	}
	return fmt.Errorf("%s (it is not Vice, or differs about TLS: %w)", server, err)
}

// unreachable sums up why each server has failed.
func unreachable(failures []error) error {
	kind := protocol.ErrUnavailable
	if errors.Is(errors.Join(failures...), protocol.ErrCertificate) {
		kind = protocol.ErrCertificate
	}
	return protocol.Errorf(kind, "cannot reach Vice at %s", strings.Join(each(failures, error.Error), ", nor at "))
}
