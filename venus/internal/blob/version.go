package blob

import (
	"errors"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/venus/internal/extents"
)

// copyStep is how many bytes are copied at a time.
const copyStep = 1 << 20

// Version is a blob as it was when it was pinned. It takes no room and no descriptor
// until it is read, or a program overwrites the blob: then the old blocks are saved in
// a spool file. It is safe for concurrent use.
type Version struct {
	// Size is the version's length.
	Size int64
	// The version equals Base, except in Changed and beyond the end of Base.
	Base    content.Ref
	Changed []content.Range
	// Unsent is about how many of its bytes Vice lacks.
	Unsent int64

	blob     *Tracked
	released chan struct{}

	// The blob's lock guards the rest.
	file *File
	// spool has the blocks in saved, at their own offsets.
	spool      *os.File
	saved      *extents.Set
	savedBytes int64
	// isCopy is set if the spool has all of a blob that changes unannounced.
	isCopy  bool
	failure error
}

// Pin keeps the first size bytes of a blob readable until the version is released, and the
// blob from being deleted. No change to the blob may be under way.
func (t *Tracker) Pin(number uint64, size int64) *Version {
	b := t.Track(number)
	b.mu.Lock()
	defer b.mu.Unlock()
	v := &Version{Size: size, Base: b.base, blob: b, released: make(chan struct{}), saved: new(extents.Set)}
	v.Unsent = b.unsent + max(size-b.base.Size, 0)
	for from, to := range b.changed.From(0) {
		v.Changed = append(v.Changed, content.Range{From: from, To: to})
		v.Unsent += to - from
	}
	v.Unsent = min(v.Unsent, size)
	b.pins = append(b.pins, v)
	return v
}

// PinCopy is Pin for a blob that changes unannounced. It copies the blob, and the caller
// must check that nothing has written it meanwhile.
func (t *Tracker) PinCopy(number uint64, size int64) (*Version, error) {
	v := t.Pin(number, size)
	v.blob.mu.Lock()
	v.isCopy = true
	v.save(0, size)
	err := v.failure
	v.blob.mu.Unlock()
	if err != nil {
		v.Release()
		return nil, err
	}
	return v, nil
}

// Blob returns the number of the blob.
func (v *Version) Blob() uint64 { return v.blob.number }

// unsaved returns the blocks of the version that a change would destroy.
func (v *Version) unsaved(from, to int64) (gaps []content.Range) {
	if v.failure != nil || from >= min(to, v.Size) {
		return nil
	}
	for start, end := range v.saved.Gaps(blockStart(from), blockEnd(min(to, v.Size))) {
		gaps = append(gaps, content.Range{From: start, To: end})
	}
	return gaps
}

func (v *Version) save(from, to int64) {
	for _, gap := range v.unsaved(from, to) {
		if v.failure = v.copyToSpool(gap.From, min(gap.To, v.Size)); v.failure != nil {
			return
		}
		v.saved.Add(gap.From, gap.To-gap.From)
	}
}

func (v *Version) copyToSpool(from, to int64) (err error) {
	if err := v.open(); err != nil {
		return err
	}
	if v.spool == nil {
		if v.spool, err = v.blob.tracker.dir.Spool(); err != nil {
			return err
		}
		if err := v.spool.Truncate(v.Size); err != nil {
			return err
		}
	}
	copied, err := copySparse(v.spool, v.file, from, to)
	v.savedBytes += copied
	v.blob.tracker.saved.Add(copied)
	return err
}

// copySparse copies a range to the same offsets of out, passing over holes. It returns
// how many bytes it has written.
func copySparse(out io.WriterAt, in interface {
	io.ReaderAt
	io.Seeker
}, from, to int64,
) (copied int64, err error) {
	buffer := make([]byte, min(copyStep, to-from))
	for from = nextData(in, from, to); from < to; from = nextData(in, from, to) {
		data := buffer[:min(copyStep, to-from)]
		if _, err := in.ReadAt(data, from); err != nil {
			return copied, err
		}
		if err := content.WriteSparse(out, data, from); err != nil {
			return copied, err
		}
		from += int64(len(data))
		copied += int64(len(data))
	}
	return copied, nil
}

// nextData returns where the hole at offset ends, or end if it reaches that far.
func nextData(file io.Seeker, offset, end int64) int64 {
	switch next, err := file.Seek(offset, unix.SEEK_DATA); {
	case errors.Is(err, unix.ENXIO):
		return end
	case err != nil:
		return offset
	default:
		return min(next, end)
	}
}

// open needs the blob's lock held to write.
func (v *Version) open() (err error) {
	if v.file == nil && v.failure == nil {
		v.file, err = v.blob.tracker.dir.Open(v.blob.number)
	}
	return err
}

// Open must come before the version is read.
func (v *Version) Open() error {
	v.blob.mu.Lock()
	defer v.blob.mu.Unlock()
	if err := v.open(); err != nil {
		return err
	}
	return v.failure
}

// ErrShort says that a blob has lost bytes that were written to it, or has others in their place.
var ErrShort = errors.New("its cache file is damaged")

// ReadAt implements io.ReaderAt.
func (v *Version) ReadAt(p []byte, offset int64) (int, error) {
	v.blob.mu.RLock()
	defer v.blob.mu.RUnlock()
	if v.failure != nil {
		return 0, v.failure
	}
	end := max(min(offset+int64(len(p)), v.Size), offset)
	next := offset
	readUpTo := func(source io.ReaderAt, to int64) error {
		if next == to {
			return nil
		}
		_, err := source.ReadAt(p[next-offset:to-offset], next)
		next = to
		if errors.Is(err, io.EOF) {
			return ErrShort
		}
		return err
	}
	for from, to := range v.saved.Gaps(offset, end) {
		if err := errors.Join(readUpTo(v.spool, from), readUpTo(v.file, to)); err != nil {
			return 0, err
		}
	}
	if err := readUpTo(v.spool, end); err != nil {
		return 0, err
	}
	if n := int(end - offset); n < len(p) {
		return n, io.EOF
	}
	return len(p), nil
}

// Seek finds the version's end with io.SeekEnd, or the end of a hole with SEEK_DATA. That
// is all that a scan needs, and the version has no position.
func (v *Version) Seek(offset int64, whence int) (int64, error) {
	v.blob.mu.RLock()
	defer v.blob.mu.RUnlock()
	switch {
	case v.failure != nil:
		return 0, v.failure
	case whence == io.SeekEnd:
		return v.Size + offset, nil
	case whence != unix.SEEK_DATA:
		return 0, unix.EINVAL
	}
	// A blob that has been cut short has no hole there: reading must fail.
	state, err := v.file.State()
	if err != nil {
		return 0, err
	}
	next := v.Size
	for from := range v.saved.Gaps(max(offset, state.Size), v.Size) {
		next = from
		break
	}
	if v.spool != nil {
		next = nextData(v.spool, offset, next)
	}
	return nextData(v.file, offset, next), nil
}

// CopyTo makes an empty blob hold the version.
func (v *Version) CopyTo(out *File) error {
	if err := errors.Join(v.Open(), out.Truncate(v.Size)); err != nil {
		return err
	}
	_, err := copySparse(out, v, 0, v.Size)
	return err
}

// Scanned says that the version starts with, or is, the contents root. The next version
// then needs reading only where it differs.
func (v *Version) Scanned(root content.Ref) {
	b := v.blob
	b.mu.Lock()
	defer b.mu.Unlock()
	// An interrupted scan may know less than was known before it.
	if v.failure != nil || v.isCopy || root.Size < min(v.Size, b.base.Size) {
		return
	}
	b.setBase(root, min(v.Unsent, root.Size))
	for from, to := range v.saved.From(0) { // these are the blocks changed since the pin
		b.changed.Add(from, to-from)
	}
}

// Sent says that Vice has all the chunks of the version.
func (v *Version) Sent() {
	v.blob.mu.Lock()
	defer v.blob.mu.Unlock()
	v.blob.unsent = 0
}

// Release gives the version's room back. It is safe to repeat.
func (v *Version) Release() {
	b := v.blob
	b.mu.Lock()
	index := slices.Index(b.pins, v)
	if index < 0 {
		b.mu.Unlock()
		return
	}
	b.pins = slices.Delete(b.pins, index, index+1)
	v.failure = content.ErrChanged
	b.mu.Unlock()

	// Nothing in either file is needed, so their errors do not matter.
	if v.file != nil {
		_ = v.file.Close()
	}
	if v.spool != nil {
		_ = v.spool.Close()
	}
	b.tracker.saved.Add(-v.savedBytes)
	b.Release()
	close(v.released)
}
