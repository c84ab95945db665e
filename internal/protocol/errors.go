package protocol

import (
	"errors"
	"fmt"
)

// The kinds of failure that callers can tell apart with errors.Is, also across
// a network, as they can content.ErrMissing.
var (
	ErrNoVolume     = errors.New("no such volume")
	ErrVolumeExists = errors.New("the volume exists")
	ErrNoConflict   = errors.New("no such conflict")
	// ErrDeleted is the ErrNoVolume of a volume that someone has deleted. Any other may have been lost.
	ErrDeleted = Errorf(ErrNoVolume, "the volume has been deleted")
	// ErrInvalid refuses a request that will never succeed as it is.
	ErrInvalid = errors.New("invalid request")
	// ErrNoSpace refuses a request that a volume or a server has no room for.
	ErrNoSpace = errors.New("no space")
	// ErrUnavailable means that no server answered, or none could commit.
	ErrUnavailable = errors.New("unavailable")
	// ErrForked refuses a caller that has seen a state which is not in Vice's history: a disk has
	// been put back from a copy, say. See Lost for what a node does then.
	ErrForked = errors.New("the volume's history has forked")
	// ErrTooOld means that a member must be upgraded before the call can succeed.
	ErrTooOld = errors.New("the server is too old")
	// ErrDenied refuses a call that the caller's role or access does not allow.
	ErrDenied = errors.New("access denied")
	// ErrCertificate means that the caller's certificate is missing, expired,
	// revoked or not trusted. It is an ErrUnavailable too: no call can succeed.
	ErrCertificate = Errorf(ErrUnavailable, "the certificate is refused")
)

// Errorf returns an error of the given kind that has only the given text.
func Errorf(kind error, format string, args ...any) error {
	return &kindError{kind: kind, text: fmt.Sprintf(format, args...)}
}

type kindError struct {
	kind error
	text string
}

func (e *kindError) Error() string { return e.text }
func (e *kindError) Unwrap() error { return e.kind }
