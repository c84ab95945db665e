package pkitest

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/kubecoda/kubecoda/internal/pki"
)

// At runs do with a clock that says when, which must be after the year 2000.
func At(t *testing.T, when time.Time, do func() error) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(when))
		if err := do(); err != nil {
			t.Fatal(err)
		}
	})
}

// AuthorityAt returns a CA that was made by a clock that said when.
func AuthorityAt(t *testing.T, when time.Time) (ca *pki.Authority) {
	t.Helper()
	At(t, when, func() (err error) {
		ca, err = pki.NewAuthority(pki.AuthorityLifetime)
		return err
	})
	return ca
}
