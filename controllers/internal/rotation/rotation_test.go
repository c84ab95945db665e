package rotation

import (
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/pki/pkitest"
)

const year = 365 * 24 * time.Hour

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func issue(ca *pki.Authority) pki.Files {
	return must(ca.Issue(pki.Identity{Role: pki.Member, Name: "m"}, time.Hour))
}

func acceptEachOther(a, b pki.Files) bool {
	a.CA, b.CA = b.CA, a.CA
	_, errA := a.Verify()
	_, errB := b.Verify()
	return errA == nil && errB == nil
}

func always(*pki.Authority) bool { return true }

func TestOwnCAIsReplacedWhenDueAndForgottenWhenExpired(t *testing.T) {
	var state State
	start := time.Now()
	for _, step := range []struct {
		at, lifetime time.Duration
		isNew        bool
		trusted      int
	}{
		{0, 9 * year, true, 1}, {5 * year, 9 * year, false, 1},
		{7 * year, 90 * year, true, 2}, {8 * year, 90 * year, false, 2}, {10 * year, 90 * year, false, 1},
	} {
		next, _, err := state.Next(Wish{Lifetime: step.lifetime}, start.Add(step.at), always)
		if err != nil {
			t.Fatal(err)
		}
		isNew := state.CA == nil || Issuer(next.CA) != Issuer(state.CA)
		if trusted := len(parse(Bundle(next.CA))); isNew != step.isNew || trusted != step.trusted {
			t.Errorf("at %+v: new is %v, and %d are trusted", step, isNew, trusted)
		}
		state = next
	}
}

func TestUnusableCAChangesNothing(t *testing.T) {
	good := State{CA: must(pki.NewAuthority(year))}
	stranger := must(pki.NewAuthority(year)).Files()
	stranger.CA = good.CA.Files().CA
	for want, supplied := range map[string]*pki.Authority{
		"expired":       must(pki.NewAuthority(-time.Hour)),
		"own nodes":     must(good.CA.NewSite("s", []string{"v"}, year)),
		"not from a CA": must(pki.LoadAuthority(stranger)),
	} {
		if next, _, err := good.Next(Wish{Supplied: supplied}, time.Now(), always); next != good || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// Whatever the user asks for and however late kubelet is, the members can talk to a
// holder of the newest files. In the end only the CA that was asked for is trusted.
func TestNoStepPartsTheHolders(t *testing.T) {
	supplied := []*pki.Authority{nil, must(pki.NewAuthority(year)), must(pki.NewAuthority(year))}
	rapid.Check(t, func(t *rapid.T) {
		wish, state := Wish{Lifetime: year}, State{CA: must(pki.NewAuthority(year))}
		members := issue(state.CA)
		step := func() {
			next, _, err := state.Next(wish, time.Now(), func(ca *pki.Authority) bool { return acceptEachOther(members, issue(ca)) })
			if err != nil {
				t.Fatal(err)
			}
			var secret corev1.Secret
			next.Store(&secret)
			if state = must(Load(&secret)); !acceptEachOther(members, issue(state.CA)) {
				t.Fatal("the members are cut off")
			}
		}
		for range 4 {
			wish.Supplied = supplied[rapid.IntRange(0, 2).Draw(t, "supplied")]
			wish.Generation += rapid.Int64Range(0, 1).Draw(t, "raise")
			wish.Overlap = rapid.SampledFrom([]*time.Duration{nil, new(time.Duration)}).Draw(t, "overlap")
			if step(); rapid.Bool().Draw(t, "kubelet") {
				members = issue(state.CA)
			}
		}
		wish.Overlap = new(time.Duration)
		for range 3 {
			members = issue(state.CA)
			step()
		}
		if len(parse(Bundle(state.CA))) != 1 || wish.Supplied != nil && Issuer(state.CA) != Issuer(wish.Supplied) || state.Supplied != (wish.Supplied != nil) {
			t.Fatalf("it ends as %+v", state)
		}
	})
}

func TestCAFromAClockThatWasAheadIsReplaced(t *testing.T) {
	ahead := State{CA: pkitest.AuthorityAt(t, time.Now().Add(30*24*time.Hour))}
	next, _, err := ahead.Next(Wish{Lifetime: year}, time.Now(), always)
	if err != nil || !acceptEachOther(issue(next.CA), issue(next.CA)) {
		t.Fatalf("the next CA is of no use: %v", err)
	}
	if later, _, err := next.Next(Wish{Lifetime: year}, time.Now(), always); err != nil || later.CA != next.CA {
		t.Errorf("the replacement did not last: %v", err)
	}
	if _, _, err := next.Next(Wish{Supplied: ahead.CA}, time.Now(), always); err == nil || !strings.Contains(err.Error(), "clock says") {
		t.Errorf("supplying such a CA gave %v", err)
	}
}
