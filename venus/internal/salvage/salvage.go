// Package salvage saves the files that a damaged store no longer accounts for, under their
// names where those can still be read.
package salvage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/venus/internal/blob"
	"github.com/kubecoda/kubecoda/venus/internal/cache"
	"github.com/kubecoda/kubecoda/venus/internal/metadata"
	"github.com/kubecoda/kubecoda/venus/internal/scrub"
)

const (
	// unnamed is the directory for blobs that no row leads to, and for directories without a path.
	unnamed = ".unnamed"
	// maxDepth ends the way up from a file, which damaged rows can lead in a circle.
	maxDepth = 4096
)

// Volume is what is left of one volume in a damaged cache.
type Volume struct {
	ID    tree.ID
	Blobs blob.Dir
	// Remains has all the rows that can be read. Sound has those that precede the damage, or is nil.
	Remains, Sound *kv.DB
}

// file is a blob as a store describes it.
type file struct {
	held cache.Copy
	path string
	// isChanged is set if the blob has, or may have, bytes that Vice lacks.
	isChanged bool
}

// isSameAs reports whether no later commit has moved, sent or changed the file. Vice passes
// over a record that it has had, so sending that again would not carry a later change.
func (f file) isSameAs(later file) bool {
	return f.path == later.path && f.held.Content == later.held.Content && f.held.Mtime == later.held.Mtime
}

// Save puts in dir the files that Vice may lack and that the sound store will not send, and returns how many.
func (v Volume) Save(dir string) (saved int, err error) {
	latest, err := v.filesOf(v.Remains)
	if err != nil {
		return 0, err
	}
	sound, err := v.filesOf(v.Sound)
	if err != nil {
		return 0, err
	}
	numbers, err := v.Blobs.List()
	for _, number := range numbers {
		last, isNamed := latest[number]
		kept, isKept := sound[number]
		isSent := kept.held.Unsent && (!isNamed || kept.isSameAs(last))
		if isSent || isNamed && !last.isChanged && v.isAsFetched(last.held) {
			continue
		}
		if failure := v.save(dir, number, last.path, isKept); failure != nil {
			return saved, failure
		}
		saved++
	}
	return saved, err
}

// isAsFetched reads the blob, since the commit that said otherwise may be the one that is lost.
func (v Volume) isAsFetched(held cache.Copy) bool {
	state, err := v.Blobs.State(held.Blob)
	return err == nil && (!held.Extends.IsZero() || scrub.HoldsVersion(context.Background(), v.Blobs, held, state.Size))
}

// filesOf returns the files of a store, which may be nil, by blob.
func (v Volume) filesOf(db *kv.DB) (map[uint64]file, error) {
	files := map[uint64]file{}
	if db == nil {
		return files, nil
	}
	return files, db.View(metadata.Scope(v.ID), func(tx *kv.Tx) error {
		marks, dirs := cache.LegibleMarks(tx), map[tree.ID]tree.Link{}
		for e := range cache.LegibleEntries(tx) {
			if o := e.View(); o.Kind == tree.Dir && len(o.Links) > 0 {
				dirs[o.ID] = o.Links[0]
			}
		}
		for e := range cache.LegibleEntries(tx) {
			mark, isMarked := marks[e.Node]
			if !e.Copy.Exists() && mark.Draft == 0 {
				continue
			}
			path := pathOf(e.View(), dirs)
			if e.Copy.Exists() {
				files[e.Copy.Blob] = file{held: e.Copy, path: path, isChanged: e.Copy.Unsent || isMarked && mark.IsNew}
			}
			if mark.Draft != 0 {
				files[mark.Draft] = file{path: path, isChanged: true}
			}
		}
		return nil
	})
}

// pathOf returns as much of an object's path as is known, or "".
func pathOf(o tree.Object, dirs map[tree.ID]tree.Link) string {
	if len(o.Links) == 0 {
		return ""
	}
	var names []string
	for link := o.Links[0]; tree.CheckName(link.Name) == nil && len(names) < maxDepth; {
		names = append(names, link.Name)
		parent, isKnown := dirs[link.Dir]
		if !isKnown {
			if link.Dir != tree.Root {
				names = append(names, link.Dir.String(), unnamed)
			}
			slices.Reverse(names)
			return filepath.Join(names...)
		}
		link = parent
	}
	return ""
}

// save saves a blob under its path, or else under its number. One that the cache keeps is copied, since it may change.
func (v Volume) save(dir string, number uint64, path string, isKept bool) error {
	source, err := v.Blobs.Open(number)
	if err != nil {
		return err
	}
	defer source.Close()
	saveAs := func(path string) error {
		path = filepath.Join(dir, path)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if !isKept {
			return os.Link(source.Name(), path)
		}
		return copyTo(path, source)
	}
	if path != "" && saveAs(path) == nil {
		return nil
	}
	name := fmt.Sprintf("%x", number)
	if path != "" {
		name = fmt.Sprintf("%s-%.200s", name, filepath.Base(path))
	}
	return saveAs(filepath.Join(unnamed, name))
}

func copyTo(path string, source *blob.File) error {
	if _, err := source.Seek(0, io.SeekStart); err != nil {
		return err
	}
	out, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(out, source.File)
	return errors.Join(err, out.Close())
}
