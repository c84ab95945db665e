package main

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

// example returns options for a tree that was made under a strict umask.
func example(t *testing.T) options {
	t.Helper()
	root := t.TempDir()
	check(t, os.Mkdir(root+"/bin", 0o700))
	check(t, os.WriteFile(root+"/bin/coda", []byte("program"), 0o700))
	check(t, os.Symlink("coda", root+"/bin/link"))
	output := filepath.Join(t.TempDir(), "image.tar")
	return options{name: "kubecoda:dev", arch: "arm64", entrypoint: "coda", root: root, output: output}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestImageHoldsTheTreeForAnyUser(t *testing.T) {
	o := example(t)
	check(t, build(o))

	image, err := tarball.ImageFromPath(o.output, nil)
	check(t, err)
	config, err := image.ConfigFile()
	check(t, err)
	if config.Architecture != "arm64" || !slices.Equal(config.Config.Entrypoint, []string{"coda"}) {
		t.Errorf("config = %+v, want coda on arm64", config)
	}
	var got []string
	for files := tar.NewReader(mutate.Extract(image)); ; {
		header, err := files.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		check(t, err)
		contents, err := io.ReadAll(files)
		check(t, err)
		got = append(got, fmt.Sprintf("%v %s:%s%s", header.FileInfo().Mode(), header.Name, header.Linkname, contents))
	}
	want := []string{"drwxr-xr-x bin:", "-rwxr-xr-x bin/coda:program", "Lrwxr-xr-x bin/link:coda"}
	if !slices.Equal(got, want) {
		t.Errorf("files = %q, want %q", got, want)
	}
}

func TestSameFilesGiveSameImage(t *testing.T) {
	var archives [2][]byte
	for i := range archives {
		o := example(t)
		check(t, os.Chtimes(o.root+"/bin/coda", time.Time{}, time.Unix(int64(i)*3600, 0)))
		check(t, build(o))
		var err error
		archives[i], err = os.ReadFile(o.output)
		check(t, err)
	}
	if !bytes.Equal(archives[0], archives[1]) {
		t.Error("the archives differ")
	}
}
