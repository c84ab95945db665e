package delegation

// maxBytes bounds the memory of one session's scopes and exceptions, so that a Hello
// with all of them is well within the size of a message.
const maxBytes = 2 << 20

// scopeBytes is what a scope counts for beside its path.
const scopeBytes = 32

// usage is how much of its limits a session has taken.
type usage struct{ delegations, scopes, bytes int }

func (u usage) with(d Delegation) usage {
	u.delegations++
	u.scopes += len(d.Scopes)
	for _, scopes := range [][]Scope{d.Scopes, d.Except} {
		for _, scope := range scopes {
			u.bytes += scopeBytes + len(scope.Path)
		}
	}
	return u
}

func (u usage) fits() bool {
	return u.delegations <= MaxDelegations && u.scopes <= MaxScopes && u.bytes <= maxBytes
}

// usageOf counts a waiting request as the delegation that it asks for.
func (t *Table) usageOf(s *session) (u usage) {
	for _, d := range s.held {
		u = u.with(d)
	}
	for _, r := range t.waiting {
		if r.asker == s {
			u = u.with(Delegation{Scopes: r.Needs})
		}
	}
	return u
}
