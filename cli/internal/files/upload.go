package files

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/traffic"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Owner is a user and a group.
type Owner struct{ UID, GID uint32 }

// UploadOptions are those of Upload.
type UploadOptions struct {
	// Owner, unless nil, gets all that is copied. Otherwise an entry that is overwritten keeps
	// its owner, and a new one gets its directory's: a laptop's user IDs mean nothing to a pod.
	Owner *Owner
	// Report, unless nil, hears of the progress often. It must be quick.
	Report func(transfer.Progress)
}

// Upload copies local files and trees to target in a volume, as cp -R -H -p does. It sends
// only the chunks that Vice lacks, so the same call goes on after a failure.
//
// Each file appears whole, in one commit. So does a tree that is to have the name target: it is
// built under a hidden name. A file that another has changed meanwhile becomes a conflict.
func Upload(ctx context.Context, v *transfer.Volume, sources []string, target string, options UploadOptions) (transfer.Progress, error) {
	u := &uploader{volume: v, owner: options.Owner, used: v.State.Bytes, removed: map[tree.Link]bool{}}
	u.report = options.Report
	u.sender = transfer.NewSender(v, countingStore{v.Chunks(), u}, author)
	err := failIfSettled(ctx, v, func() error { return u.run(traffic.With(ctx, traffic.Bulk), sources, target) })
	u.sender.Close()
	return u.result(err)
}

type uploader struct {
	tally
	volume *transfer.Volume
	sender *transfer.Sender
	owner  *Owner
	// used is the volume's bytes, with the changes so far.
	used int64
	// removed are the names that the copy has taken from files with several.
	removed map[tree.Link]bool
	// offered adds up the files that have been read, and so bounds the progress. tally.mu guards it.
	offered int64
}

func (u *uploader) run(ctx context.Context, sources []string, target string) error {
	existing, err := u.locate(ctx, target)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	trees, placements, taken := make([]*localTree, len(sources)), make([]placement, len(sources)), origins{}
	for i, source := range sources {
		trees[i], err = readLocalTree(ctx, source, &u.tally)
		if err == nil && trees[i] != nil {
			placements[i], err = place(source, trees[i].top.kind, len(sources), "/"+strings.TrimLeft(target, "/"), existing.Kind)
		}
		if err == nil && trees[i] != nil && len(sources) > 1 {
			err = taken.add(source, placements[i], trees[i].all)
		}
		if err != nil {
			return err
		}
	}
	for i, local := range trees {
		if local == nil {
			continue
		}
		switch placements[i] {
		case mergedIntoTarget:
			err = u.copyBelow(ctx, local, &remoteDir{Object: existing, keepsTime: true})
		case insideTarget:
			err = u.copyAs(ctx, local, existing.ID, path.Base(sources[i]))
		case asTarget:
			err = u.copyAsTarget(ctx, local, target)
		}
		if err == nil {
			err = u.sender.Send(ctx)
		}
		if err != nil {
			return err
		}
	}
	u.update(func(p *transfer.Progress) { p.Bytes = u.offered })
	return nil
}

// locate is Stat for a place that records will name.
func (u *uploader) locate(ctx context.Context, name string) (tree.Object, error) {
	way, err := wayTo(ctx, u.volume, name, true)
	if err != nil {
		return tree.Object{}, err
	}
	u.sender.Know(way...)
	return way[len(way)-1], nil
}

// copyAsTarget gives local the name target. If a tree had that name before it was whole, the
// next attempt would copy into it, and not go on with it.
func (u *uploader) copyAsTarget(ctx context.Context, local *localTree, target string) error {
	dirPath, name := splitTarget(target)
	if err := tree.CheckName(name); err != nil {
		return fmt.Errorf("%.300s: %w", printable.Name(name), err)
	}
	dir, err := u.locate(ctx, dirPath)
	if err != nil {
		return err
	}
	if local.top.kind != tree.Dir {
		return u.copyAs(ctx, local, dir.ID, name)
	}
	if link, err := Lstat(ctx, u.volume, dirPath+"/"+name); err == nil {
		return fmt.Errorf("%s: %w", printable.Name(target), errOtherKind(tree.Dir, link.Kind))
	}
	source, err := filepath.Abs(local.source)
	if err != nil {
		return err
	}
	partial := partialName(name, source)
	local.isStaged = true
	if err := u.copyAs(ctx, local, dir.ID, partial); err != nil {
		return err
	}
	u.sender.Add(tree.Record{
		Op: tree.OpRename, Time: time.Now().UnixNano(), Object: local.copiedTo, Kind: tree.Dir,
		From: tree.Link{Dir: dir.ID, Name: partial}, To: tree.Link{Dir: dir.ID, Name: name},
	})
	return nil
}

// remoteDir is a directory of the volume that a local one is copied to.
type remoteDir struct {
	tree.Object
	// listing is nil until it is needed, and empty for a new directory.
	listing *transfer.Listing
	// mtime is the time that it is to have at the end, unless it keepsTime.
	mtime     int64
	keepsTime bool
	isChanged bool
}

// copyAs gives local a name in a directory of the volume.
func (u *uploader) copyAs(ctx context.Context, local *localTree, dir tree.ID, name string) error {
	listing, err := u.volume.List(ctx, dir)
	if err != nil {
		return err
	}
	top, err := u.copyEntry(ctx, local, local.top, &remoteDir{Object: listing.Dir, listing: &listing}, name)
	if top == nil {
		return u.tolerate(local.source, err)
	}
	local.copiedTo = top.ID
	return u.copyBelow(ctx, local, top)
}

// copyBelow copies all that is in local to top.
func (u *uploader) copyBelow(ctx context.Context, local *localTree, top *remoteDir) error {
	dirs, queue := map[string]*remoteDir{".": top}, []*remoteDir{top}
	var done []*remoteDir
	for _, localDir := range local.dirs {
		dir := dirs[localDir.path]
		if dir == nil {
			continue // It could not be made.
		}
		if err := u.list(ctx, queue); err != nil {
			return err
		}
		queue = queue[1:]
		if local.isStaged {
			if err := u.keepOnly(ctx, dir, localDir.entries); err != nil {
				return err
			}
		}
		for _, it := range localDir.entries {
			below, err := u.copyEntry(ctx, local, it, dir, path.Base(it.path))
			if below != nil {
				dirs[it.path], queue = below, append(queue, below)
			}
			if err := u.tolerate(local.pathOf(it), err); err != nil {
				return err
			}
			if err := u.sender.SendIfFull(ctx); err != nil {
				return err
			}
		}
		dir.listing, done = nil, append(done, dir)
	}
	return u.date(ctx, done)
}

// keepOnly removes from a directory of a partial tree what an earlier attempt has copied, and wanted lacks.
func (u *uploader) keepOnly(ctx context.Context, dir *remoteDir, wanted []item) error {
	isDir := map[string]bool{}
	for _, it := range wanted {
		isDir[path.Base(it.path)] = it.kind == tree.Dir
	}
	var kept []transfer.Entry
	for _, entry := range dir.listing.Entries {
		if wantsDir, isWanted := isDir[entry.Name]; isWanted && wantsDir == (entry.Kind == tree.Dir) {
			kept = append(kept, entry)
			continue
		}
		if err := u.removeAll(ctx, dir.ID, entry); err != nil {
			return err
		}
		dir.isChanged = true
	}
	dir.listing.Entries = kept
	return nil
}

// removeAll removes an entry of dir, and all below it.
func (u *uploader) removeAll(ctx context.Context, dir tree.ID, entry transfer.Entry) error {
	u.sender.Know(entry.Object)
	if entry.Kind == tree.Dir {
		listing, err := u.volume.List(ctx, entry.ID)
		if err != nil {
			return err
		}
		if err := u.keepOnly(ctx, &remoteDir{Object: entry.Object, listing: &listing}, nil); err != nil {
			return err
		}
	}
	u.remove(tree.Link{Dir: dir, Name: entry.Name}, entry.Object)
	return u.sender.SendIfFull(ctx)
}

// date gives directories their times, which each new entry has changed.
func (u *uploader) date(ctx context.Context, dirs []*remoteDir) error {
	for _, dir := range dirs {
		if !dir.keepsTime && (dir.isChanged || dir.Mtime != dir.mtime) {
			u.sender.Date(dir.ID, tree.Dir, dir.mtime)
		}
		if err := u.sender.SendIfFull(ctx); err != nil {
			return err
		}
	}
	return nil
}

// list gives the first of dirs its listing. The same round trip lists some of the next.
func (u *uploader) list(ctx context.Context, dirs []*remoteDir) error {
	if dirs[0].listing != nil {
		return nil
	}
	var (
		unlisted []*remoteDir
		ids      []tree.ID
	)
	for _, dir := range dirs {
		if dir.listing == nil {
			unlisted, ids = append(unlisted, dir), append(ids, dir.ID)
		}
	}
	listings, err := u.volume.Survey(ctx, ids, 0)
	for i := range listings[:min(len(listings), len(unlisted))] {
		unlisted[i].listing = &listings[i]
	}
	return err
}

// copyEntry copies one entry of local to a name in dir. For a directory it returns the copy.
func (u *uploader) copyEntry(ctx context.Context, local *localTree, it item, dir *remoteDir, name string) (*remoteDir, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	old, exists := dir.listing.Find(name)
	if exists && (old.Kind == tree.Dir) != (it.kind == tree.Dir) {
		return nil, errOtherKind(it.kind, old.Kind)
	}
	if it.kind == tree.File {
		var err error
		if it, err = u.sendFile(ctx, local, it, old.Object); err != nil {
			return nil, err
		}
	}
	want := tree.Object{Kind: it.kind, Mtime: it.mtime, Content: it.content, Traits: tree.Traits{Mode: it.mode, UID: dir.UID, GID: dir.GID, Target: it.target}}
	if u.owner != nil {
		want.UID, want.GID = u.owner.UID, u.owner.GID
	} else if exists {
		want.UID, want.GID = old.UID, old.GID
	}
	u.countEntry()

	at, copied := tree.Link{Dir: dir.ID, Name: name}, &remoteDir{mtime: it.mtime}
	if exists {
		u.sender.Know(old.Object)
	}
	if exists && canBecome(old.Object, want) {
		u.change(old.Object, want)
		copied.Object = old.WithAccess(want.Access())
	} else {
		if exists {
			u.remove(at, old.Object)
		}
		want.ID, want.Links = u.sender.NewID(), []tree.Link{at}
		u.sender.Know(want)
		u.sender.Create(at, want)
		u.used += want.Content.Size
		dir.isChanged = true
		copied.Object, copied.listing = want, new(transfer.Listing)
	}
	if it.kind != tree.Dir {
		return nil, nil
	}
	return copied, nil
}

// canBecome reports whether old can be changed into want, or must give its name to a new object.
// A file with several names is not changed: the others may be getting other contents.
func canBecome(old, want tree.Object) bool {
	isSame := old.Content == want.Content && old.Access() == want.Access() && old.Mtime == want.Mtime
	return old.Kind == want.Kind && old.Target == want.Target && (len(old.Links) <= 1 || isSame)
}

func (u *uploader) change(old, want tree.Object) {
	now := time.Now().UnixNano()
	if old.Content != want.Content {
		u.sender.Add(tree.Record{Op: tree.OpStore, Time: now, Object: old.ID, Kind: old.Kind, Content: want.Content, Seen: tree.Seen{Content: old.Content}})
		u.used += want.Content.Size - old.Content.Size
	}
	for _, a := range tree.AccessAttributes {
		if old.Get(a) != want.Get(a) {
			u.sender.Add(tree.Record{Op: tree.OpSet, Time: now, Object: old.ID, Kind: old.Kind, Attribute: a, Was: old.Get(a), Value: want.Get(a)})
		}
	}
	if old.Kind != tree.Dir && (old.Content != want.Content || old.Mtime != want.Mtime) {
		u.sender.Date(old.ID, old.Kind, want.Mtime)
	}
}

func (u *uploader) remove(at tree.Link, old tree.Object) {
	isLast := !slices.ContainsFunc(old.Links, func(other tree.Link) bool { return other != at && !u.removed[other] })
	if isLast {
		u.used -= old.Content.Size
	} else {
		u.removed[at] = true
	}
	u.sender.Add(tree.Record{Op: tree.OpRemove, Time: time.Now().UnixNano(), Object: old.ID, Kind: old.Kind, From: at, Last: isLast, Seen: tree.Seen{Content: old.Content}})
}

// sendFile returns a file as it is now, with its contents, and sees to it that Vice has those
// by the next commit. old is what the file replaces, if anything.
func (u *uploader) sendFile(ctx context.Context, local *localTree, listed item, old tree.Object) (item, error) {
	file, it, err := local.open(listed)
	if err != nil {
		return it, err
	}
	defer file.Close()
	u.update(func(p *transfer.Progress) { p.Total += it.size - listed.size })
	it.content, err = u.sendContents(ctx, file, it, old)
	return it, err
}

func (u *uploader) sendContents(ctx context.Context, file *os.File, it item, old tree.Object) (content.Ref, error) {
	if it.size > old.Content.Size {
		if err := transfer.CheckRoom(u.volume.State.Settings.Capacity, u.used-old.Content.Size, it.size); err != nil {
			return content.Ref{}, fmt.Errorf("%s: %w", printable.Name(file.Name()), err)
		}
	}
	var err error
	version := content.File{Data: file}
	if it.size <= transfer.MaxHeld {
		version, err = transfer.Read(file, it.size)
	} else {
		version.Manifest, err = content.ScanFile(ctx, file, it.size, content.Ref{}, nil)
	}
	if err == nil {
		err = checkUnchanged(file, it)
	}
	if err != nil {
		return content.Ref{}, explainRead(err)
	}
	root := version.Manifest.Root
	u.update(func(p *transfer.Progress) {
		u.offered += root.Size
		if root == old.Content {
			p.Bytes += root.Size
		}
	})
	switch {
	case root == old.Content:
	case it.size <= transfer.MaxHeld:
		u.sender.Hold(version)
	default:
		err = u.sender.Upload(ctx, version)
	}
	return root, err
}

// countingStore counts the bytes that Vice has, or gets, towards an upload's progress.
type countingStore struct {
	content.Store
	u *uploader
}

func (s countingStore) Pace(sending bool) content.Pace { return content.PaceOf(s.Store, sending) }

func (s countingStore) Has(ctx context.Context, refs []content.Ref) ([]bool, error) {
	has, err := s.Store.Has(ctx, refs)
	var bytes int64
	for i, ref := range refs[:min(len(has), len(refs))] {
		if has[i] {
			bytes += ref.Size
		}
	}
	s.count(bytes, 0)
	return has, err
}

func (s countingStore) Put(ctx context.Context, chunks []content.Chunk) error {
	if err := s.Store.Put(ctx, chunks); err != nil {
		return err
	}
	var bytes int64
	for _, chunk := range chunks {
		if chunk.Ref.Level == 0 {
			bytes += chunk.Ref.Size
		}
	}
	s.count(bytes, bytes)
	return nil
}

func (s countingStore) count(bytes, moved int64) {
	s.u.update(func(p *transfer.Progress) { p.Bytes, p.Moved = min(p.Bytes+bytes, s.u.offered), p.Moved+moved })
}
