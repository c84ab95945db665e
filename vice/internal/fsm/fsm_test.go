package fsm

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/fxamacker/cbor/v2"
	"github.com/klauspost/compress/zstd"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const values kv.Table[string] = 'v'

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStateMachine(t *testing.T) *StateMachine {
	t.Helper()
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	m, err := Open(db, func(tree.ID) {})
	check(t, err)
	return m
}

// prepare returns an entry that appends text to a subject's value as it is now.
func prepare(t *testing.T, m *StateMachine, subject byte, text string) []byte {
	t.Helper()
	changes, err := m.db.Prepare(nil, func(tx *kv.Tx) error {
		old, _ := values.Get(tx, []byte{subject})
		values.Put(tx, []byte{subject}, old+text)
		return nil
	})
	check(t, err)
	return Entry{Subjects: []tree.ID{{subject}}, Basis: m.Applied(), Changes: changes}.Encode()
}

func value(m *StateMachine, subject byte) (text string, err error) {
	err = m.db.View(nil, func(tx *kv.Tx) error {
		text, _ = values.Get(tx, []byte{subject})
		return Check(tx)
	})
	return text, err
}

func wantValue(t *testing.T, m *StateMachine, subject byte, want string) {
	t.Helper()
	if got, err := value(m, subject); got != want || err != nil {
		t.Fatalf("subject %d is %.20q (%v), want %.20q", subject, got, err, want)
	}
}

func TestEntryAppliesOnlyToTheStateItWasPreparedOn(t *testing.T) {
	m := newStateMachine(t)
	first, rival, other, fenced := prepare(t, m, 1, "a"), prepare(t, m, 1, "b"), prepare(t, m, 2, "c"), prepare(t, m, 3, "d")
	for i, step := range []struct {
		entry []byte
		want  error
	}{{first, nil}, {rival, ErrStale}, {other, nil}, {Entry{Fence: true}.Encode(), nil}, {fenced, ErrStale}} {
		if err := m.Apply(uint64(i+1), step.entry); !errors.Is(err, step.want) {
			t.Fatalf("entry %d gave %v, want %v", i+1, err, step.want)
		}
	}
	check(t, m.Apply(6, prepare(t, m, 1, "b")))
	check(t, m.Apply(1, first)) // as when the log is replayed
	wantValue(t, m, 1, "ab")
	wantValue(t, m, 2, "c")
	wantValue(t, m, 3, "")
}

func dumpOf(t *testing.T, m *StateMachine) []byte {
	t.Helper()
	var dump bytes.Buffer
	check(t, m.Dump(&dump))
	return dump.Bytes()
}

// The fuzzer changes what is inside the compression, which is the part that we decode.
func FuzzDump(f *testing.F) {
	for _, rows := range [][]any{{}, {7, row{}}, {7, row{Key: []byte("va"), Value: []byte{0x40}}, row{}}, {7, row{Key: []byte{0}}, row{}}} {
		var plain []byte
		for _, item := range rows {
			encoded, _ := cbor.Marshal(item)
			plain = append(plain, encoded...)
		}
		f.Add(plain)
	}
	compressor, _ := zstd.NewWriter(nil)
	f.Fuzz(func(t *testing.T, plain []byte) {
		m, dump := newStateMachine(t), compressor.EncodeAll(plain, nil)
		check(t, m.db.Update(nil, func(tx *kv.Tx) error {
			values.Put(tx, []byte{1}, "old")
			return nil
		}))
		if _, _, err := Verify(bytes.NewReader(dump)); (m.Load(bytes.NewReader(dump)) == nil) && err != nil {
			t.Fatalf("a dump is loaded although %v", err)
		} else if err != nil {
			wantValue(t, m, 1, "old")
		}
	})
}

func TestLoadReplacesRowsAndNeverGoesBack(t *testing.T) {
	from, to := newStateMachine(t), newStateMachine(t)
	check(t, to.Apply(1, prepare(t, to, 9, "gone")))
	rival := prepare(t, from, 1, "rival")
	check(t, from.Apply(5, prepare(t, from, 1, "a")))
	old := dumpOf(t, from)
	check(t, from.Apply(6, prepare(t, from, 1, "b")))
	dump := dumpOf(t, from)

	for i := range dump {
		if err := to.Load(bytes.NewReader(dump[:i])); err == nil {
			t.Fatalf("a dump was loaded from %d of its %d bytes", i, len(dump))
		}
	}
	damaged := bytes.Replace(dump, []byte("ab"), []byte("ax"), 1)
	if err := to.Load(bytes.NewReader(damaged)); err == nil {
		t.Fatal("a damaged dump was loaded")
	}
	wantValue(t, to, 9, "gone")

	check(t, to.Load(bytes.NewReader(dump)))
	check(t, to.Load(bytes.NewReader(old)))
	wantValue(t, to, 9, "")
	wantValue(t, to, 1, "ab")
	if err := to.Apply(7, rival); !errors.Is(err, ErrStale) {
		t.Errorf("after a load, a stale entry gave %v", err)
	}
}

// failsAgain can be read to its end only once.
type failsAgain struct {
	*bytes.Reader
	rewound bool
}

func (f *failsAgain) Seek(offset int64, whence int) (int64, error) {
	f.rewound = true
	return f.Reader.Seek(offset, whence)
}

func (f *failsAgain) Read(p []byte) (int, error) {
	if f.rewound {
		return 0, io.ErrClosedPipe
	}
	return f.Reader.Read(p)
}

func TestHalfLoadedRowsAreUnusable(t *testing.T) {
	from, to := newStateMachine(t), newStateMachine(t)
	check(t, from.Apply(5, prepare(t, from, 1, "a")))
	dump := dumpOf(t, from)
	if err := to.Load(&failsAgain{Reader: bytes.NewReader(dump)}); err == nil {
		t.Fatal("the load did not fail")
	}
	to, err := Open(to.db, func(tree.ID) {})
	check(t, err)
	if _, err := value(to, 1); !errors.Is(err, protocol.ErrUnavailable) || to.Apply(6, Entry{}.Encode()) == nil {
		t.Fatalf("a half-loaded store can be used: %v", err)
	}
	check(t, to.Load(bytes.NewReader(dump)))
	wantValue(t, to, 1, "a")
}
