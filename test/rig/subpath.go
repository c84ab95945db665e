package rig

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// SubPath mounts one file for a container, in the steps that kubelet and the runtime take.
type SubPath struct {
	t testing.TB
	// source is the file in the volume, and kept is kubelet's bind of it, which outlives containers.
	source, kept string
	// Path is where the container has the file.
	Path string
}

// StartSubPath starts the first container. It needs root.
func StartSubPath(t testing.TB, source string) *SubPath {
	t.Helper()
	dir := t.TempDir()
	s := &SubPath{t: t, source: source, kept: filepath.Join(dir, "kubelet"), Path: filepath.Join(dir, "container")}
	Check(t, errors.Join(os.WriteFile(s.kept, nil, 0o600), os.WriteFile(s.Path, nil, 0o600)))
	Check(t, bindPrivately(source, s.kept))
	t.Cleanup(func() { _ = unix.Unmount(s.kept, unix.MNT_DETACH) }) // a failed restart leaves none
	Check(t, bindPrivately(s.kept, s.Path))
	t.Cleanup(func() { _ = unix.Unmount(s.Path, unix.MNT_DETACH) })
	return s
}

// Restart replaces the container. kubelet keeps its bind if that has the inode number of the source.
func (s *SubPath) Restart() {
	s.t.Helper()
	Check(s.t, unix.Unmount(s.Path, unix.MNT_DETACH))
	source, sourceErr := os.Lstat(s.source)
	kept, keptErr := os.Lstat(s.kept)
	if Check(s.t, errors.Join(sourceErr, keptErr)); !os.SameFile(source, kept) {
		Check(s.t, errors.Join(unix.Unmount(s.kept, unix.MNT_DETACH), bindPrivately(s.source, s.kept)))
	}
	Check(s.t, bindPrivately(s.kept, s.Path))
}

// Read returns what the container reads.
func (s *SubPath) Read() string {
	s.t.Helper()
	contents, err := os.ReadFile(s.Path)
	Check(s.t, err)
	return string(contents)
}

func bindPrivately(source, target string) error {
	if err := unix.Mount(source, target, "", unix.MS_BIND, ""); err != nil {
		return &os.LinkError{Op: "bind", Old: source, New: target, Err: err}
	}
	return unix.Mount("", target, "", unix.MS_PRIVATE, "")
}
