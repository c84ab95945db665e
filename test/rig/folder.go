package rig

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Files describes a tree. A file has its contents, a symlink "-> target", and
// an empty directory has a slash after its path.
type Files map[string]string

// Folder is a directory that a test works in. Its methods fail the test on errors.
type Folder struct {
	T   testing.TB
	Dir string
}

// Path returns the full path of name.
func (f Folder) Path(name string) string { return filepath.Join(f.Dir, name) }

// Mkdir makes a directory and those above it.
func (f Folder) Mkdir(name string) {
	f.T.Helper()
	Check(f.T, os.MkdirAll(f.Path(name), 0o755))
}

// Write creates or overwrites a file, and makes the directories above it.
func (f Folder) Write(name, contents string) {
	f.T.Helper()
	f.Mkdir(filepath.Dir(name))
	Check(f.T, os.WriteFile(f.Path(name), []byte(contents), 0o644))
}

// WriteAll makes files.
func (f Folder) WriteAll(files Files) {
	f.T.Helper()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if target, isSymlink := strings.CutPrefix(files[name], "-> "); isSymlink {
			f.Mkdir(filepath.Dir(name))
			Check(f.T, os.Symlink(target, f.Path(name)))
		} else if strings.HasSuffix(name, "/") {
			f.Mkdir(name)
		} else {
			f.Write(name, files[name])
		}
	}
}

// Save writes a file as editors do: by renaming a new one over it.
func (f Folder) Save(name, contents string) {
	f.T.Helper()
	f.Write(name+".tmp", contents)
	f.Rename(name+".tmp", name)
}

// Open opens a file, at most until the test ends.
func (f Folder) Open(name string, flags int) *os.File {
	f.T.Helper()
	file, err := os.OpenFile(f.Path(name), flags, 0o644)
	Check(f.T, err)
	f.T.Cleanup(func() { _ = file.Close() })
	return file
}

// Append adds to a file, which it creates if need be.
func (f Folder) Append(name, contents string) {
	f.T.Helper()
	file := f.Open(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE)
	_, err := file.WriteString(contents)
	Check(f.T, errors.Join(err, file.Close()))
}

// Read returns the contents of a file.
func (f Folder) Read(name string) string {
	f.T.Helper()
	contents, err := os.ReadFile(f.Path(name))
	Check(f.T, err)
	return string(contents)
}

// Stat describes a file, and does not follow a symlink.
func (f Folder) Stat(name string) fs.FileInfo {
	f.T.Helper()
	info, err := os.Lstat(f.Path(name))
	Check(f.T, err)
	return info
}

// Rename moves a name.
func (f Folder) Rename(from, to string) {
	f.T.Helper()
	Check(f.T, os.Rename(f.Path(from), f.Path(to)))
}

// Remove removes a name and all below it.
func (f Folder) Remove(name string) {
	f.T.Helper()
	f.Stat(name)
	Check(f.T, os.RemoveAll(f.Path(name)))
}

// Shell runs a script in the folder, and returns its output.
func (f Folder) Shell(script string, args ...string) string {
	f.T.Helper()
	output, err := Run(f.shell(script, args))
	if err != nil {
		f.T.Fatalf("%s: %v", script, err)
	}
	return output
}

func (f Folder) shell(script string, args []string) *exec.Cmd {
	// The shell changes directory itself: a child that does so before exec holds up this process.
	return exec.Command("sh", append([]string{"-ec", `cd "$0"; ` + script, f.Dir}, args...)...)
}

func (f Folder) readTree() (Files, error) {
	files := Files{}
	return files, filepath.WalkDir(f.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == f.Dir {
			return err
		}
		name := path[len(f.Dir)+1:]
		delete(files, filepath.Dir(name)+"/")
		switch entry.Type() {
		case fs.ModeDir:
			files[name+"/"] = ""
		case fs.ModeSymlink:
			var target string
			target, err = os.Readlink(path)
			files[name] = "-> " + target
		case 0:
			var contents []byte
			contents, err = os.ReadFile(path)
			files[name] = string(contents)
		default:
			files[name] = entry.Type().String()
		}
		return err
	})
}

// Tree reads all that the folder holds.
func (f Folder) Tree() Files {
	f.T.Helper()
	files, err := f.readTree()
	Check(f.T, err)
	return files
}

// HasTree says how the folder differs from want, if it does.
func (f Folder) HasTree(want Files) error {
	got, err := f.readTree()
	if err != nil {
		return err
	}
	var differences []string
	for name, contents := range got {
		if wanted, found := want[name]; !found {
			differences = append(differences, fmt.Sprintf("%q (%.60q) is extra", name, contents))
		} else if contents != wanted {
			differences = append(differences, fmt.Sprintf("%q has %d bytes %.200q, want %d bytes %.200q", name, len(contents), contents, len(wanted), wanted))
		}
	}
	for name := range want {
		if _, found := got[name]; !found {
			differences = append(differences, fmt.Sprintf("%q is missing", name))
		}
	}
	if slices.Sort(differences); len(differences) > 0 {
		return fmt.Errorf("in %s:\n\t%s", f.Dir, strings.Join(differences[:min(20, len(differences))], "\n\t"))
	}
	return nil
}

// WantTree checks that the folder holds exactly want.
func (f Folder) WantTree(want Files) {
	f.T.Helper()
	Check(f.T, f.HasTree(want))
}

// AwaitTree waits until the folder holds exactly want.
func (f Folder) AwaitTree(want Files) {
	f.T.Helper()
	Eventually(f.T, func() error { return f.HasTree(want) })
}

// Noise returns bytes that do not compress, and that only the same seed gives.
func Noise(seed uint64, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data) // never fails
	return string(data)
}
