package rpc

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// Security says how connections are protected. Exactly one field must be set.
type Security struct {
	// TLSDir holds ca.crt, tls.crt and tls.key for mutual TLS.
	TLSDir string
	// Insecure allows plaintext, with nobody authenticated.
	Insecure bool
}

// Credentials returns the credentials for either end of a connection.
func (s Security) Credentials() (credentials.TransportCredentials, error) {
	switch {
	case s.Insecure && s.TLSDir != "":
		return nil, errors.New("give --tls-dir or --insecure, not both")
	case s.Insecure:
		return insecure.NewCredentials(), nil
	case s.TLSDir == "":
		return nil, errors.New("give --tls-dir DIR with ca.crt, tls.crt and tls.key, or --insecure for plaintext")
	}
	identity, err := tls.LoadX509KeyPair(filepath.Join(s.TLSDir, "tls.crt"), filepath.Join(s.TLSDir, "tls.key"))
	if err != nil {
		return nil, fmt.Errorf("reading the certificate in %q: %w", s.TLSDir, err)
	}
	caFile := filepath.Join(s.TLSDir, "ca.crt")
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return nil, fmt.Errorf("reading the CA: %w", err)
	}
	ca := x509.NewCertPool()
	if !ca.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%q holds no PEM certificate", caFile)
	}
	return credentials.NewTLS(&tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{identity},
		RootCAs:      ca,
		ClientCAs:    ca,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}), nil
}
