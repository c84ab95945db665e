// Package files lists, reads and copies the files of a volume at Vice, with no mount. It
// knows neither Kubernetes nor the command line.
//
// A path in a volume starts at its root, with or without a slash. Symbolic links on the
// way are followed, within the volume. Each file is read as one version, but a tree that
// changes meanwhile is not read at one moment.
package files

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// maxLinkHops is how many symbolic links Linux follows in one path.
const maxLinkHops = 40

var errLeavesVolume = errors.New("it leads out of the volume")

// Stat returns the object at a path, or that which a symbolic link there leads to.
// The error for a path that leads nowhere is an fs.ErrNotExist.
func Stat(ctx context.Context, v *transfer.Volume, name string) (tree.Object, error) {
	return lookUp(ctx, v, name, true)
}

// Lstat is Stat, but returns a symbolic link itself.
func Lstat(ctx context.Context, v *transfer.Volume, name string) (tree.Object, error) {
	return lookUp(ctx, v, name, false)
}

func lookUp(ctx context.Context, v *transfer.Volume, name string, followLast bool) (tree.Object, error) {
	way, err := wayTo(ctx, v, name, followLast)
	if err != nil {
		return tree.Object{}, err
	}
	return way[len(way)-1], nil
}

// wayTo returns the objects from the root down to the one at a path.
func wayTo(ctx context.Context, v *transfer.Volume, name string, followLast bool) ([]tree.Object, error) {
	way, err := resolve(ctx, v, strings.Split(name, "/"), followLast)
	if err != nil {
		return nil, fmt.Errorf("%s in the volume: %w", printable.Name("/"+strings.TrimLeft(name, "/")), err)
	}
	return way, nil
}

func resolve(ctx context.Context, v *transfer.Volume, names []string, followLast bool) ([]tree.Object, error) {
	root, err := v.List(ctx, tree.Root)
	if err != nil {
		return nil, err
	}
	listed := map[tree.ID]transfer.Listing{tree.Root: root}
	way := []tree.Object{root.Dir}
	for hops := 0; len(names) > 0; {
		here, name := way[len(way)-1], names[0]
		names = names[1:]
		switch {
		case here.Kind != tree.Dir:
			return nil, syscall.ENOTDIR
		case name == "" || name == ".":
			continue
		case name == ".." && len(way) == 1:
			return nil, errLeavesVolume
		case name == "..":
			way = way[:len(way)-1]
			continue
		}
		entry, err := find(ctx, v, listed, here.ID, name)
		switch {
		case err != nil:
			return nil, err
		case entry.Kind != tree.Symlink || len(names) == 0 && !followLast:
			way = append(way, entry.Object)
		case path.IsAbs(entry.Target):
			return nil, fmt.Errorf("%w, to %s", errLeavesVolume, printable.Name(entry.Target))
		case hops == maxLinkHops:
			return nil, syscall.ELOOP
		default:
			names = append(strings.Split(entry.Target, "/"), names...)
			hops++
		}
	}
	return way, nil
}

// find looks for a name in dir, which it lists unless listed has it.
func find(ctx context.Context, v *transfer.Volume, listed map[tree.ID]transfer.Listing, dir tree.ID, name string) (_ transfer.Entry, err error) {
	listing, isListed := listed[dir]
	if !isListed {
		if listing, err = v.List(ctx, dir); err != nil {
			return transfer.Entry{}, err
		}
		listed[dir] = listing
	}
	entry, found := listing.Find(name)
	if !found {
		return entry, syscall.ENOENT
	}
	return entry, nil
}

// Walk calls visit for the directory top and for each one below it, after its parent. dir is
// the path from top, and "." for top itself. It follows no symbolic link, and takes one round
// trip for some thousands of entries.
func Walk(ctx context.Context, v *transfer.Volume, top tree.ID, visit func(dir string, entries []transfer.Entry) error) error {
	due, met := map[tree.ID]string{top: "."}, map[tree.ID]bool{top: true}
	for queue := []tree.ID{top}; len(queue) > 0; {
		listings, err := v.Survey(ctx, queue, protocol.SurveyObjects)
		if err != nil {
			return err
		}
		for _, listing := range listings {
			dir, isDue := due[listing.Dir.ID]
			if !isDue {
				continue
			}
			delete(due, listing.Dir.ID)
			for _, entry := range listing.Entries {
				if entry.Kind == tree.Dir && !met[entry.ID] { // one that has moved could be met twice
					due[entry.ID], met[entry.ID], queue = path.Join(dir, entry.Name), true, append(queue, entry.ID)
				}
			}
			if err := visit(dir, listing.Entries); err != nil {
				return err
			}
		}
		queue = stillDue(queue, due)
	}
	return nil
}

func stillDue(queue []tree.ID, due map[tree.ID]string) (rest []tree.ID) {
	for _, id := range queue {
		if _, isDue := due[id]; isDue {
			rest = append(rest, id)
		}
	}
	return rest
}
