package fsm

import (
	"errors"
	"strings"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// split applies the pieces of an entry, and returns their assembly.
func split(t *testing.T, m *StateMachine, entry []byte) []byte {
	t.Helper()
	assembly, err := m.Split(tree.NewMint().Next(), entry, func(piece []byte) error {
		if len(piece) > MaxEntry {
			t.Errorf("a piece has %d bytes", len(piece))
		}
		return m.Apply(m.Applied()+1, piece)
	})
	check(t, err)
	return assembly
}

func wantNoPieces(t *testing.T, m *StateMachine) {
	t.Helper()
	check(t, m.db.View(nil, func(tx *kv.Tx) error {
		for range pieces.Scan(tx, nil, nil) {
			return errors.New("a piece is left")
		}
		return nil
	}))
}

func TestEntryInPiecesAppliesAtOnce(t *testing.T) {
	m, text := newStateMachine(t), strings.Repeat("long ", MaxEntry/4)
	assembly := split(t, m, prepare(t, m, 1, text))
	wantValue(t, m, 1, "")
	check(t, m.Apply(m.Applied()+1, assembly))
	wantValue(t, m, 1, text)
	wantNoPieces(t, m)
	if cbor.Unmarshal(assembly, new(Entry)) == nil {
		t.Error("an earlier release would take the assembly for an entry that changes nothing")
	}
}

func TestEntryInPiecesGoesStale(t *testing.T) {
	m, text := newStateMachine(t), strings.Repeat("long ", MaxEntry/4)
	assembly := split(t, m, prepare(t, m, 1, text))
	check(t, m.Apply(m.Applied()+1, prepare(t, m, 1, "short")))
	if err := m.Apply(m.Applied()+1, assembly); !errors.Is(err, ErrStale) {
		t.Errorf("after another commit the assembly gives %v", err)
	}
	wantNoPieces(t, m)

	assembly = split(t, m, prepare(t, m, 1, text))
	check(t, m.Apply(m.Applied()+1, Entry{Fence: true}.Encode()))
	wantNoPieces(t, m)
	if err := m.Apply(m.Applied()+1, assembly); !errors.Is(err, ErrStale) {
		t.Errorf("after a fence the assembly gives %v", err)
	}
	wantValue(t, m, 1, "short")
}
