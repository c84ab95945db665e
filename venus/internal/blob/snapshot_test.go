package blob

import (
	"bytes"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"testing"
	"testing/iotest"
)

func TestSnapshotKeepsItsMoment(t *testing.T) {
	dir := Dir(t.TempDir())
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 0))
		noise := func() []byte {
			data := make([]byte, random.IntN(5*snapshotBlock))
			_, _ = rand.NewChaCha8([32]byte{byte(random.Int())}).Read(data)
			return data
		}
		want := bytes.Join([][]byte{noise(), noise(), noise()}, nil)
		file, err := dir.Create(1)
		if err == nil {
			_, err = file.Write(want)
		}
		snapshot, snapshotErr := dir.Snapshot(1)
		if err := errors.Join(err, snapshotErr); err != nil {
			t.Fatal(err)
		}
		for range random.IntN(6) {
			if offset, data := random.Int64N(16*snapshotBlock), noise(); random.IntN(4) > 0 {
				snapshot.Preserve(offset, offset+int64(len(data)))
				_, err = file.WriteAt(data, offset)
			} else {
				snapshot.Preserve(offset, math.MaxInt64)
				err = file.Truncate(offset)
			}
			if err != nil {
				t.Fatal(err)
			}
		}
		got, err := io.ReadAll(iotest.HalfReader(io.NewSectionReader(snapshot, 0, math.MaxInt64)))
		if err := errors.Join(err, snapshot.Close(), file.Close()); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("seed %d: read %d bytes that differ from the %d there were: %v", seed, len(got), len(want), err)
		}
	}
}
