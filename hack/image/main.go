// Image packs a directory as a one-layer container image, with no daemon and no
// registry. The archive suits `docker load`, `ctr images import` and `crane push`.
//
// The same files give the same image: times and owners are not recorded.
package main

import (
	"archive/tar"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

type options struct {
	name, arch      string
	entrypoint, cmd string
	root, output    string
}

func main() {
	var o options
	flag.StringVar(&o.name, "name", "", "the image's name and tag")
	flag.StringVar(&o.arch, "arch", "", "amd64 or arm64")
	flag.StringVar(&o.entrypoint, "entrypoint", "", "the entrypoint, split at spaces")
	flag.StringVar(&o.cmd, "cmd", "", "the default command, split at spaces")
	flag.StringVar(&o.root, "root", "", "the directory that becomes /")
	flag.StringVar(&o.output, "o", "", "the archive to write")
	flag.Parse()
	if err := build(o); err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1)
	}
}

func build(o options) error {
	if o.root == "" || o.output == "" {
		return errors.New("-root and -o are required")
	}
	if o.arch != "amd64" && o.arch != "arm64" {
		return fmt.Errorf("-arch is %q; it must be amd64 or arm64", o.arch)
	}
	tag, err := name.NewTag(o.name)
	if err != nil {
		return fmt.Errorf("-name: %w", err)
	}
	files, err := archive(os.DirFS(o.root))
	if err != nil {
		return fmt.Errorf("reading %s: %w", o.root, err)
	}
	layer, err := tarball.LayerFromOpener(func() (io.ReadCloser, error) {
		return io.NopCloser(bytes.NewReader(files)), nil
	}, tarball.WithCompressedCaching)
	if err != nil {
		return err
	}
	base, err := mutate.ConfigFile(empty.Image, &v1.ConfigFile{
		OS:           "linux",
		Architecture: o.arch,
		RootFS:       v1.RootFS{Type: "layers"},
		Config: v1.Config{
			Env:        []string{"PATH=/usr/local/bin:/bin"},
			Entrypoint: strings.Fields(o.entrypoint),
			Cmd:        strings.Fields(o.cmd),
		},
	})
	if err != nil {
		return err
	}
	image, err := mutate.AppendLayers(base, layer)
	if err != nil {
		return err
	}
	return tarball.WriteToFile(o.output, tag, image)
}

// archive returns root as a tar file.
func archive(root fs.FS) ([]byte, error) {
	var buf bytes.Buffer
	w := tar.NewWriter(&buf)
	err := fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || path == "." {
			return err
		}
		return add(w, root, path, entry)
	})
	err = errors.Join(err, w.Close())
	return buf.Bytes(), err
}

// add writes one entry. Whatever the builder's umask, any user may read and run
// it, and may write only to a sticky directory.
func add(w *tar.Writer, root fs.FS, path string, entry fs.DirEntry) error {
	info, err := entry.Info()
	if err != nil {
		return err
	}
	header := &tar.Header{Name: path, Mode: 0o755}
	var contents []byte
	switch mode := info.Mode(); {
	case mode.IsDir():
		header.Typeflag = tar.TypeDir
		if mode&fs.ModeSticky != 0 {
			header.Mode = 0o1777
		}
	case mode&fs.ModeSymlink != 0:
		header.Typeflag = tar.TypeSymlink
		header.Linkname, err = fs.ReadLink(root, path)
	default:
		contents, err = fs.ReadFile(root, path)
		header.Size = int64(len(contents))
	}
	if err != nil {
		return err
	}
	if err := w.WriteHeader(header); err != nil {
		return err
	}
	_, err = w.Write(contents)
	return err
}
