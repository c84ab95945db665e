package delegation

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Validate refuses a scope whose path or rights are malformed.
func (s Scope) Validate() error {
	path := string(s.Path)
	if path != "" && (path[0] != '/' || strings.HasSuffix(path, "/") || strings.Contains(path, "//")) {
		return fmt.Errorf("%.100q is not a path", path)
	}
	isPartial := s.Rights.Has(change) && !s.Rights.Has(Write) || s.Rights.Has(excludeLock) && !s.Rights.Has(Lock)
	if s.Rights == 0 || !All.Has(s.Rights) || isPartial {
		return fmt.Errorf("%d is not a set of rights", s.Rights)
	}
	return nil
}

func validateScopes(scopes []Scope, limit int) error {
	if len(scopes) > limit {
		return fmt.Errorf("%d scopes are more than the %d allowed", len(scopes), limit)
	}
	for _, scope := range scopes {
		if err := scope.Validate(); err != nil {
			return err
		}
	}
	return nil
}

func validateNeeds(needs []Scope) error {
	if len(needs) == 0 {
		return errors.New("a request needs at least one scope")
	}
	return validateScopes(needs, MaxNeeds)
}

// Validate refuses a delegation that is malformed or over the limits.
func (d Delegation) Validate() error {
	return errors.Join(validateScopes(d.Scopes, MaxScopes), validateScopes(d.Except, MaxExceptions))
}

func (h Hello) validate() error {
	if h.Session == (tree.Session{}) || len(h.Held) > MaxDelegations {
		return fmt.Errorf("a hello names a session and at most %d delegations", MaxDelegations)
	}
	isClaimed := map[uint64]bool{}
	for _, claim := range h.Held {
		if isClaimed[claim.ID] {
			return fmt.Errorf("delegation %d is claimed twice", claim.ID)
		}
		isClaimed[claim.ID] = true
		if err := claim.Validate(); err != nil {
			return err
		}
	}
	if h.Node == "" {
		return nil
	}
	return pki.CheckName("node", h.Node)
}

// Validate refuses a message that no Venus would send.
func (m NodeMessage) Validate() error {
	switch {
	case count(m.Hello != nil, m.Request != nil, m.Keep != nil) > 1:
		return errors.New("a message says at most one thing")
	case m.Hello != nil:
		return m.Hello.validate()
	case m.Request != nil:
		return validateNeeds(m.Request.Needs)
	case m.Keep != nil:
		return m.Keep.Validate()
	}
	return nil
}

// Validate refuses a message that no Vice would send.
func (m ViceMessage) Validate() error {
	switch {
	case count(m.Welcome != nil, m.Grant != nil, m.Waiting != nil, m.Recall != nil, len(m.Revoked) > 0) != 1:
		return errors.New("a message says exactly one thing")
	case m.Grant != nil && len(m.Grant.Locked) > MaxLocked:
		return fmt.Errorf("a grant lists at most %d locked files", MaxLocked)
	case m.Grant != nil:
		return m.Grant.Validate()
	case m.Recall != nil:
		return validateNeeds(m.Recall.Needs)
	}
	return nil
}

func count(conditions ...bool) int {
	return len(slices.DeleteFunc(conditions, func(holds bool) bool { return !holds }))
}
