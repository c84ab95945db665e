package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func quietly(Progress) {}

// testVolume is the one volume of a Vice in memory.
type testVolume struct {
	t    *testing.T
	vice protocol.Service
}

func newVolume(t *testing.T) testVolume {
	db, err := kv.OpenMemory()
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	vice := vicetest.New(db, time.Now)
	_, err = vice.CreateVolume(t.Context(), "v", protocol.Settings{})
	check(t, err)
	return testVolume{t, vice}
}

func imported(t *testing.T, stream []byte) testVolume {
	t.Helper()
	v := newVolume(t)
	_, err := v.fill(stream)
	check(t, err)
	return v
}

func (v testVolume) state() protocol.Volume {
	state, err := v.vice.Volume(v.t.Context(), "v")
	check(v.t, err)
	return state
}

func (v testVolume) fill(stream []byte) (Progress, error) {
	return fill(v.t.Context(), v.vice, v.state(), bytes.NewReader(stream), quietly)
}

func (v testVolume) export() []byte {
	v.t.Helper()
	var stream bytes.Buffer
	_, err := write(v.t.Context(), v.vice, v.state(), &stream, quietly)
	check(v.t, err)
	return stream.Bytes()
}

// lastHeader returns that of the volume's export.
func (v testVolume) lastHeader() (last *tar.Header) {
	for in := tar.NewReader(bytes.NewReader(v.export())); ; {
		h, err := in.Next()
		if errors.Is(err, io.EOF) {
			return last
		}
		check(v.t, err)
		last = h
	}
}

// tarOf returns a stream of entries whose contents are zeros.
func tarOf(headers ...*tar.Header) []byte {
	var stream bytes.Buffer
	out := tar.NewWriter(&stream)
	for _, h := range headers {
		_ = out.WriteHeader(h)
		_, _ = out.Write(make([]byte, h.Size))
	}
	_ = out.Close()
	return stream.Bytes()
}

// gnuTar runs tar, and returns its output.
func gnuTar(t *testing.T, input []byte, args ...string) []byte {
	t.Helper()
	for _, program := range []string{"tar", "gzip", "zstd", "xz", "bzip2"} {
		if _, err := exec.LookPath(program); err != nil && os.Getenv("CI") == "true" {
			t.Fatal(err)
		} else if err != nil {
			t.Skip(err)
		}
	}
	var complaints bytes.Buffer
	cmd := exec.CommandContext(t.Context(), "tar", args...)
	cmd.Stdin, cmd.Stderr = bytes.NewReader(input), &complaints
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("tar %q: %v: %s", args, err, &complaints)
	}
	return output
}
