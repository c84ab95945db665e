package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"github.com/kubecoda/kubecoda/internal/datadir"
)

// The names of the files in a directory, and of the keys in a Secret.
const (
	CAName   = "ca.crt"
	CertName = "tls.crt"
	KeyName  = "tls.key"
	// ServersName is only in a site's Secret. It holds the hub's addresses, between commas.
	ServersName = "servers"

	// nextKeyName holds a new key from before its certificate is written until after.
	nextKeyName = "tls.key.next"
)

// Files are the contents of a TLS directory or Secret, in PEM.
type Files struct {
	// CA is the bundle of the CAs to trust, and Cert the holder's chain.
	CA, Cert []byte
	Key      Key
}

// FromData returns the files in a Secret's data.
func FromData(data map[string][]byte) Files {
	return Files{CA: data[CAName], Cert: data[CertName], Key: data[KeyName]}
}

// Data returns the files as a Secret's data.
func (f Files) Data() map[string][]byte {
	return map[string][]byte{CAName: f.CA, CertName: f.Cert, KeyName: f.Key}
}

// Equal reports whether the files have the same bytes.
func (f Files) Equal(other Files) bool {
	return bytes.Equal(f.CA, other.CA) && bytes.Equal(f.Cert, other.Cert) && bytes.Equal(f.Key, other.Key)
}

// Identity returns who the files say that their holder is. It checks that the
// key is the certificate's, but not that anybody would accept them: see Verify.
func (f Files) Identity() (Identity, error) {
	_, chain, err := f.pair()
	if err != nil {
		return Identity{}, err
	}
	id, err := identify(chain)
	// A CA that vouches for its successor may expire first, and take nothing with it.
	id.Expires = chain[0].NotAfter
	return id, err
}

// Verify returns the identity that a peer with the same bundle would see now.
func (f Files) Verify() (Identity, error) {
	_, chain, err := f.pair()
	if err != nil {
		return Identity{}, err
	}
	roots, err := f.roots()
	if err != nil {
		return Identity{}, err
	}
	return verify(chain, poolOf(roots))
}

func (f Files) pair() (tls.Certificate, []*x509.Certificate, error) {
	chain, err := parseCertificates(f.Cert)
	if err != nil {
		return tls.Certificate{}, nil, fmt.Errorf("%s: %w", CertName, err)
	}
	pair, err := tls.X509KeyPair(f.Cert, f.Key)
	if err != nil {
		// The cause may quote a part of the key's file.
		return tls.Certificate{}, nil, fmt.Errorf("%s is not the PEM private key of %s", KeyName, CertName)
	}
	return pair, chain, nil
}

func (f Files) roots() ([]*x509.Certificate, error) {
	roots, err := parseCertificates(f.CA)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", CAName, err)
	}
	return roots, nil
}

// Read returns the files in dir. A missing certificate or key gives
// fs.ErrNotExist; a missing bundle is left empty.
func Read(dir string) (f Files, err error) {
	if f.Cert, err = os.ReadFile(filepath.Join(dir, CertName)); err != nil {
		return Files{}, err
	}
	if f.CA, err = os.ReadFile(filepath.Join(dir, CAName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Files{}, err
	}
	if f.Key, err = os.ReadFile(filepath.Join(dir, nextKeyName)); err == nil {
		if _, _, err := f.pair(); err == nil {
			return f, nil
		}
	}
	if f.Key, err = os.ReadFile(filepath.Join(dir, KeyName)); err != nil {
		return Files{}, err
	}
	return f, nil
}

// Write puts the files in dir, which it makes if need be. After a crash at any
// point, Read finds a certificate with its own key: the old or the new.
func (f Files) Write(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	write := func(name string, text []byte, mode fs.FileMode) error {
		if err := renameio.WriteFile(filepath.Join(dir, name), text, mode, renameio.WithTempDir(dir)); err != nil {
			return err
		}
		return datadir.Sync(dir)
	}
	var err error
	if _, interrupted := os.Stat(filepath.Join(dir, nextKeyName)); interrupted == nil {
		if old, unreadable := Read(dir); unreadable == nil {
			err = write(KeyName, old.Key, 0o600)
		}
	}
	if err == nil {
		err = write(nextKeyName, f.Key, 0o600)
	}
	if err == nil {
		err = write(CAName, f.CA, 0o644)
	}
	if err == nil {
		err = write(CertName, f.Cert, 0o644)
	}
	if err == nil {
		err = os.Rename(filepath.Join(dir, nextKeyName), filepath.Join(dir, KeyName))
	}
	return errors.Join(err, datadir.Sync(dir), datadir.Sync(filepath.Dir(dir)))
}
