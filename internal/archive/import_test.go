package archive

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/vice/testdata/vicetest"
)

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

// A stream is refused, or else gives a volume that has no conflict and can be exported.
func FuzzImport(f *testing.F) {
	file := &tar.Header{Name: "d/f", Size: 3, PAXRecords: map[string]string{"SCHILY.xattr.user.a": "b"}}
	f.Add(tarOf(file, &tar.Header{Name: "d/", Typeflag: tar.TypeDir}, &tar.Header{Name: "g", Typeflag: tar.TypeLink, Linkname: "d/f"}, file))
	f.Add(tarOf(&tar.Header{Name: "d", Typeflag: tar.TypeSymlink, Linkname: "/"}, file))
	f.Add(tarOf(&tar.Header{Name: "../f"}))
	f.Add(tarOf(file)[:600])
	f.Fuzz(func(t *testing.T, stream []byte) {
		db, err := kv.OpenMemory()
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		vice, quietly := vicetest.New(db, time.Now), func(Progress) {}
		volume, err := vice.CreateVolume(t.Context(), "v", protocol.Settings{})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := fill(t.Context(), vice, volume, bytes.NewReader(stream), quietly); err != nil {
			return
		}
		volume, err = vice.Volume(t.Context(), "v")
		if _, exportErr := write(t.Context(), vice, volume, io.Discard, quietly); errors.Join(err, exportErr) != nil || volume.Conflicts > 0 {
			t.Fatalf("the volume has %d conflicts (%v), and its export gives %v", volume.Conflicts, err, exportErr)
		}
	})
}
