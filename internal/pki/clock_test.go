package pki_test

import (
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
)

func TestRefusalForTheTimeNamesTheClock(t *testing.T) {
	const day = 24 * time.Hour
	made := time.Now()
	ca := pkitest.AuthorityAt(t, made)
	issueAt := func(when time.Time) (files pki.Files) {
		pkitest.At(t, when, func() (err error) {
			files, err = ca.Issue(pki.Identity{Role: pki.Node, Name: "n"}, 30*day)
			return err
		})
		return files
	}
	for name, test := range map[string]struct {
		files pki.Files
		clock time.Duration
		want  string
	}{
		"behind":             {issueAt(made), -2 * day, "certificate is not valid before"},
		"ahead":              {issueAt(made), 31 * day, "certificate expired on"},
		"behind only the CA": {issueAt(made.Add(-day / 2)), -day - time.Hour, "from a CA that is not valid before"},
	} {
		pkitest.At(t, made.Add(test.clock), func() error {
			if err := test.files.Keyring().Check(); err == nil || !strings.Contains(err.Error(), test.want) || !strings.Contains(err.Error(), "clock says") {
				t.Errorf("%s: got %v", name, err)
			}
			return nil
		})
	}
}
