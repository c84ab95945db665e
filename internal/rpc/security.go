package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// Security says how connections are protected. Exactly one field must be set.
type Security struct {
	// TLSDir holds ca.crt, tls.crt and tls.key for mutual TLS. They are reread
	// when they change, and may be missing for now.
	TLSDir string
	// Keyring is for files that are not in a directory.
	Keyring *pki.Keyring
	// Insecure allows plaintext, with nobody authenticated.
	Insecure bool
}

// Keys returns the keyring to use, which is nil for plaintext.
func (s Security) Keys() (*pki.Keyring, error) {
	switch {
	case s.Insecure && (s.TLSDir != "" || s.Keyring != nil):
		return nil, errors.New("give --tls-dir or --insecure, not both")
	case s.Insecure || s.Keyring != nil:
		return s.Keyring, nil
	case s.TLSDir == "":
		return nil, errors.New("give --tls-dir DIR with ca.crt, tls.crt and tls.key, which coda pki makes, or --insecure for plaintext")
	}
	if _, err := os.ReadDir(s.TLSDir); err != nil {
		return nil, fmt.Errorf("--tls-dir: %w", err)
	}
	return pki.OpenDir(s.TLSDir), nil
}

// Credentials returns the credentials for either end of a connection whose other
// end has one of the given roles. With none, it must be a member.
func (s Security) Credentials(peers ...pki.Role) (credentials.TransportCredentials, error) {
	keys, err := s.Keys()
	if err != nil {
		return nil, err
	}
	return credentialsOf(keys, peers...), nil
}

func credentialsOf(keys *pki.Keyring, peers ...pki.Role) credentials.TransportCredentials {
	if keys == nil {
		return insecure.NewCredentials()
	}
	if len(peers) == 0 {
		peers = []pki.Role{pki.Member}
	}
	return mutualTLS{keys, peers}
}

// PeerIdentity returns who is at the other end of a call's connection. On a
// plaintext one, nobody is.
func PeerIdentity(ctx context.Context) (id pki.Identity, authenticated bool) {
	p, found := peer.FromContext(ctx)
	if !found {
		return id, false
	}
	info, authenticated := p.AuthInfo.(authInfo)
	return info.peer, authenticated
}

type authInfo struct {
	credentials.CommonAuthInfo
	peer pki.Identity
}

func (authInfo) AuthType() string { return "tls" }

// mutualTLS implements credentials.TransportCredentials.
type mutualTLS struct {
	keys  *pki.Keyring
	peers []pki.Role
}

func secured(conn *pki.Conn, err error) (net.Conn, credentials.AuthInfo, error) {
	if err != nil {
		return nil, nil, err
	}
	return conn, authInfo{credentials.CommonAuthInfo{SecurityLevel: credentials.PrivacyAndIntegrity}, conn.Peer}, nil
}

func (m mutualTLS) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	host, _, _ := net.SplitHostPort(authority) // Without a host, no name is sent.
	return secured(m.keys.Client(ctx, raw, host, m.peers...))
}

// ServerHandshake is bounded by the deadline that gRPC sets on raw.
func (m mutualTLS) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return secured(m.keys.Server(context.Background(), raw, m.peers...))
}

func (mutualTLS) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "tls"}
}

func (m mutualTLS) Clone() credentials.TransportCredentials { return m }
func (mutualTLS) OverrideServerName(string) error           { return nil }
