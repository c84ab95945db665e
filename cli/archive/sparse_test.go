package archive

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSparseFilesStaySparse(t *testing.T) {
	const size = 32<<20 + 5
	noise := make([]byte, 300_000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for name, parts := range map[string]map[int64][]byte{
		"only a hole":            nil,
		"data at both ends":      {0: []byte("first"), size - 4: []byte("last")},
		"data between holes":     {1<<20 + 1: []byte("a"), 3 << 20: noise, 20<<20 - 1: []byte("bc")},
		strings.Repeat("é", 120): {0: []byte("long name")},
	} {
		dir, unpacked := t.TempDir(), t.TempDir()
		file, err := os.Create(filepath.Join(dir, name))
		check(t, err)
		for offset, data := range parts {
			_, err := file.WriteAt(data, offset)
			check(t, err)
		}
		check(t, errors.Join(file.Truncate(size), file.Close(), os.WriteFile(filepath.Join(dir, "a"), []byte("before"), 0o644)))
		check(t, os.Link(file.Name(), filepath.Join(dir, "\xff link")))

		packed := gnuTar(t, nil, "-cSC", dir, ".")
		exported := imported(t, packed).export()
		if len(exported) > len(packed)+16<<10 {
			t.Errorf("%s: tar -S takes %d bytes, and the export %d", name, len(packed), len(exported))
		}
		gnuTar(t, exported, "-xC", unpacked)
		if differences, err := exec.CommandContext(t.Context(), "diff", "-r", dir, unpacked).CombinedOutput(); err != nil {
			t.Errorf("%s: %v: %s", name, err, differences)
		}
		if !bytes.Equal(imported(t, exported).export(), exported) {
			t.Errorf("%s: the export does not import as itself", name)
		}
	}
}

func TestSpoolTakesNoRoomForZeros(t *testing.T) {
	const size = 4 << 20
	file, err := os.Create(filepath.Join(t.TempDir(), "spool"))
	check(t, err)
	defer file.Close()
	check(t, copySparse(t.Context(), file, bytes.NewReader(make([]byte, size)), size))
	var stat unix.Stat_t
	check(t, unix.Fstat(int(file.Fd()), &stat))
	if stat.Size != size || stat.Blocks*512 > size/8 {
		t.Errorf("%d bytes take %d blocks", stat.Size, stat.Blocks)
	}
}
