package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"
)

// recheck is how soon a change to the files reaches open connections.
const recheck = time.Second

// Keyring is a holder's files, as they are now. While they are unreadable or
// half written it keeps the last good ones. It is safe for concurrent use.
type Keyring struct {
	read func() (Files, error)

	mu     sync.Mutex
	loaded *loaded
	readAt time.Time
}

// loaded is one version of the files.
type loaded struct {
	files Files
	id    Identity
	pair  tls.Certificate
	chain []*x509.Certificate
	roots *x509.CertPool
}

// NewKeyring returns a keyring that calls read for each new connection, and
// every second while one is open.
func NewKeyring(read func() (Files, error)) *Keyring { return &Keyring{read: read} }

// Keyring returns a keyring that always has these files.
func (f Files) Keyring() *Keyring { return NewKeyring(func() (Files, error) { return f, nil }) }

// OpenDir returns the keyring of a directory, which may be empty for now.
func OpenDir(dir string) *Keyring {
	return NewKeyring(func() (Files, error) {
		files, err := Read(dir)
		if errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("there is no certificate yet: %q lacks %s or %s", dir, CertName, KeyName)
		}
		return files, err
	})
}

// Format implements fmt.Formatter, and shows no key.
func (*Keyring) Format(f fmt.State, _ rune) { _, _ = fmt.Fprint(f, "(keyring)") }

// Identity returns the holder, also if its certificate has expired.
func (k *Keyring) Identity() (Identity, error) {
	l, err := k.load(0)
	if err != nil {
		return Identity{}, err
	}
	return l.id, nil
}

// Check says why peers would refuse the holder now, as far as its own files tell.
func (k *Keyring) Check() error {
	l, err := k.load(0)
	if err != nil {
		return err
	}
	if _, err := verify(l.chain, l.roots); err != nil {
		return fmt.Errorf("this %s's %w", l.id.Role, err)
	}
	return nil
}

// load returns the files as they were at most age ago.
func (k *Keyring) load(age time.Duration) (*loaded, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.loaded != nil && time.Since(k.readAt) < age {
		return k.loaded, nil
	}
	k.readAt = time.Now()
	files, err := k.read()
	if err == nil && (k.loaded == nil || !files.Equal(k.loaded.files)) {
		var l *loaded
		if l, err = parse(files); err == nil {
			k.loaded = l
		}
	}
	if k.loaded == nil {
		return nil, err
	}
	return k.loaded, nil
}

func parse(files Files) (l *loaded, err error) {
	l = &loaded{files: files}
	if l.pair, l.chain, err = files.pair(); err != nil {
		return nil, err
	}
	roots, err := files.roots()
	if err != nil {
		return nil, err
	}
	l.roots = poolOf(roots)
	l.id, err = files.Identity()
	return l, err
}
