package simulation

import (
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func TestExtendedAttributesThatAreTooLargeTogetherHoldNothingUp(t *testing.T) {
	once(t, func(t *rapid.T) {
		w, first, second := twoNodes(t)
		first.run("write f")
		converge(t, first, second)
		large := tree.Value{Bytes: strings.Repeat("x", tree.MaxXattrBytes*2/3), Present: true}
		check(t, errors.Join(first.set("f", "user.a", large), second.set("f", "user.b", large)))
		first.sync()
		check(t, second.refresh())
		converge(t, second, first)
		if conflicts := w.conflicts(first.ID()); len(conflicts) != 1 || conflicts[0].Kind != protocol.NotSet {
			t.Fatalf("the conflicts are %+v", conflicts)
		}
	})
}
