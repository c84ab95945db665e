// Package enrol keeps a node's certificates valid, one for each group. Every key
// is made on the node and never leaves it. The operator signs it for the node
// that the plugin's token names, so an expired certificate is no obstacle.
package enrol

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/util/cert"

	"github.com/kubecoda/kubecoda/csi/internal/retryqueue"
	"github.com/kubecoda/kubecoda/internal/pki"
)

const (
	// recheck bounds how long a refusal, a jump of the clock or damage to the files goes unnoticed.
	recheck = 3 * time.Second
	// refusedPause is the least time between certificates that Vice refuses.
	refusedPause = 10 * time.Minute
	lastRetry    = 2 * time.Minute
)

// Group is what the API server says of a VolumeStorageGroup's CA.
type Group struct {
	// CA is the bundle to trust, and Issuer the key identifier of the CA that signs.
	CA, Issuer string
	// Revoked is set if the group refuses this node.
	Revoked bool
}

// Config says whom to enrol.
type Config struct {
	Kubernetes kubernetes.Interface
	Node       string
	// Dir has a TLS directory for each group.
	Dir string
	// IsRefused reports whether Vice refuses the certificate in a TLS directory, as
	// it does one from before a revocation that has since been lifted.
	IsRefused func(ctx context.Context, dir string) bool
	// Enrolled is called after each new certificate.
	Enrolled func()
	Log      *slog.Logger
}

// Enroller is safe for concurrent use.
type Enroller struct {
	config Config
	queue  *retryqueue.Queue

	mu     sync.Mutex
	groups map[string]Group
	grants map[string]grant
}

// grant is a certificate that this process got.
type grant struct {
	// issuer is what the group named at the time.
	issuer string
	// at is read by the monotonic clock.
	at time.Time
}

// New returns an enroller that knows no group.
func New(cfg Config) *Enroller {
	return &Enroller{config: cfg, queue: retryqueue.New(lastRetry), grants: make(map[string]grant)}
}

// Dir returns the TLS directory for a group, which may be empty or missing.
func (e *Enroller) Dir(group string) string { return filepath.Join(e.config.Dir, group) }

// Follow takes the groups that have a CA. It does not wait.
func (e *Enroller) Follow(groups map[string]Group) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for name, group := range groups {
		if e.groups[name] != group {
			e.queue.Add(name)
		}
	}
	for name := range e.groups {
		if _, remains := groups[name]; !remains {
			e.queue.Add(name)
		}
	}
	e.groups = groups
}

// Run enrols and renews until ctx ends.
func (e *Enroller) Run(ctx context.Context) {
	e.queue.Run(ctx, e.maintain, func(group string, err error) {
		e.config.Log.Warn("Cannot enrol; will try again", "group", group, "error", err)
	})
}

// Obstacle says why a TLS directory has no valid certificate, and what the node
// is waiting for. It is nil if there is one, or if dir is empty.
func (e *Enroller) Obstacle(dir string) error {
	if dir == "" {
		return nil
	}
	invalid := pki.OpenDir(dir).Check()
	if invalid == nil {
		return nil
	}
	name := filepath.Base(dir)
	e.mu.Lock()
	_, hasCA := e.groups[name]
	isInformed := e.groups != nil
	e.mu.Unlock()
	cause := e.queue.Failure(name)
	switch {
	case cause != nil:
	case !isInformed:
		cause = errors.New("waiting for the API server")
	case !hasCA:
		cause = errors.New("the group has no CA; plaintext needs the plugin's --insecure")
	default:
		cause = errors.New("waiting for the operator to sign this node's request")
	}
	return fmt.Errorf("%w; enrolling in group %s: %w", invalid, name, cause)
}

// Expiry returns when the first of the node's certificates expires, or zero if it has none.
func (e *Enroller) Expiry() (first time.Time) {
	dirs, _ := os.ReadDir(e.config.Dir) // What cannot be read is no certificate.
	for _, dir := range dirs {
		id, err := pki.OpenDir(e.Dir(dir.Name())).Identity()
		if err == nil && (first.IsZero() || id.Expires.Before(first)) {
			first = id.Expires
		}
	}
	return first
}

func (e *Enroller) maintain(ctx context.Context, name string) (again time.Duration, err error) {
	e.mu.Lock()
	group, hasCA := e.groups[name]
	last := e.grants[name]
	e.mu.Unlock()
	dir := e.Dir(name)
	switch {
	case !hasCA:
		return 0, discard(dir)
	case group.Revoked:
		return 0, errors.Join(errors.New("this node is among the group's revokedNodes"), discard(dir))
	}

	files, _ := pki.Read(dir) // Files that are missing or damaged have no identity.
	id, err := files.Identity()
	if err != nil {
		return recheck, e.renew(ctx, name, group)
	}
	if string(files.CA) != group.CA {
		files.CA = []byte(group.CA)
		if err := files.Write(dir); err != nil {
			return 0, err
		}
	}
	// If the node's clock is wrong, or its view of the group is behind, even the
	// newest certificate looks unfit. It must not ask for one after another.
	age := time.Since(last.at)
	isDue := id.Due(time.Now()) && age > id.Expires.Sub(id.Issued)/3
	isSuperseded := issuerOf(files) != group.Issuer && last.issuer != group.Issuer
	if isDue || isSuperseded || age > refusedPause && e.config.IsRefused(ctx, dir) {
		return recheck, e.renew(ctx, name, group)
	}
	return recheck, nil
}

// discard leaves dir itself, which Venus expects.
func discard(dir string) error {
	entries, _ := os.ReadDir(dir) // There may be none.
	var err error
	for _, entry := range entries {
		err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
	}
	return err
}

func (e *Enroller) renew(ctx context.Context, name string, group Group) error {
	files, err := e.request(ctx, name)
	if err != nil {
		return err
	}
	files.CA = []byte(group.CA)
	id, err := files.Identity()
	if err != nil {
		return fmt.Errorf("the operator's answer: %w", err)
	}
	if err := files.Write(e.Dir(name)); err != nil {
		return err
	}
	e.mu.Lock()
	e.grants[name] = grant{issuer: group.Issuer, at: time.Now()}
	e.mu.Unlock()
	e.config.Log.Info("Enrolled", "group", name, "as", id.String(), "until", id.Expires)
	e.config.Enrolled()
	return nil
}

func issuerOf(files pki.Files) string {
	chain, err := cert.ParseCertsPEM(files.Cert)
	if err != nil {
		return ""
	}
	return hex.EncodeToString(chain[0].AuthorityKeyId)
}
