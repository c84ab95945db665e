package transfer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const (
	// A batch is sent once it has so many records, or holds so many bytes.
	batchRecords = 2048
	batchBytes   = 8 << 20

	// batchesAtOnce are under way, so the link carries the next ones while Vice commits the first.
	batchesAtOnce = 3

	// MaxHeld is the size of the largest file that Hold takes.
	MaxHeld = batchBytes
)

// ErrOtherWriter reports a batch that has met another's changes. Vice has kept both sides.
var ErrOtherWriter = errors.New("someone else is writing to the volume")

// Sender gathers records and their contents into batches. The records that are added
// between two calls of SendIfFull go in one batch, so nobody sees only some of them.
// Batches are committed in order, and none after one that has failed. Close must follow.
type Sender struct {
	volume *Volume
	chunks content.Store
	author string
	mint   *tree.Mint
	known  known

	records []tree.Record
	files   []content.File
	bytes   int

	// underWay are the batches that have not been waited for, oldest first.
	underWay []*sending
}

// sending is a batch that is on its way. err is set when done is closed.
type sending struct {
	done chan struct{}
	err  error
}

func (s *sending) wait() error {
	<-s.done
	return s.err
}

// NewSender returns a Sender that uploads to chunks, which stand for the volume's. Its
// changes bear the name author, unless the certificate gives one.
func NewSender(volume *Volume, chunks content.Store, author string) *Sender {
	return &Sender{volume: volume, chunks: chunks, author: author, mint: tree.NewMint(), known: known{}}
}

// NewID returns the ID for a new object.
func (s *Sender) NewID() tree.ID { return s.mint.Next() }

// Add gives r an ID, and adds it to the next batch.
func (s *Sender) Add(r tree.Record) {
	r.ID = s.mint.Next()
	s.records = append(s.records, s.known.describe(r, s.volume.State.Stamp))
	s.bytes += len(r.Value.Bytes) + len(r.Was.Bytes) + len(r.Traits.Target)
}

// Create makes o at a free name, with its ID, kind, traits, contents and modification time.
func (s *Sender) Create(at tree.Link, o tree.Object) {
	made := NotAfterNow(o.Mtime)
	s.Add(tree.Record{Op: tree.OpCreate, Time: made, Object: o.ID, Kind: o.Kind, To: at, Traits: o.Traits})
	if !o.Content.IsZero() {
		s.Add(tree.Record{Op: tree.OpStore, Time: made, Object: o.ID, Kind: o.Kind, Content: o.Content})
	}
	if made != o.Mtime {
		s.Date(o.ID, o.Kind, o.Mtime)
	}
}

// Date sets a modification time.
func (s *Sender) Date(id tree.ID, kind tree.Kind, mtime int64) {
	s.Add(tree.Record{Op: tree.OpSet, Time: time.Now().UnixNano(), Object: id, Kind: kind, Attribute: tree.Mtime, Value: tree.Value{Number: mtime}})
}

// NotAfterNow returns the time for a record about an entry that has mtime. A later one would
// become the entry's change time, and hold all its times in the future.
func NotAfterNow(mtime int64) int64 { return min(mtime, time.Now().UnixNano()) }

// CheckRoom refuses a file of size bytes that a volume cannot hold beside used. A capacity of 0 sets no bound.
func CheckRoom(capacity, used, size int64) error {
	if capacity > 0 && size > capacity-used {
		return protocol.Errorf(protocol.ErrNoSpace, "the volume is full: it needs %s more and holds %s of %s",
			humanize.IBytes(uint64(size)), humanize.IBytes(uint64(used)), humanize.IBytes(uint64(capacity)))
	}
	return nil
}

// Read returns a file of at most MaxHeld bytes, in memory.
func Read(r io.Reader, size int64) (content.File, error) {
	data := make([]byte, size)
	if _, err := io.ReadFull(r, data); err != nil {
		return content.File{}, err
	}
	manifest, err := content.Scan(bytes.NewReader(data))
	return content.File{Manifest: manifest, Data: bytes.NewReader(data)}, err
}

// Hold keeps a file from Read, to upload it with the next batch.
func (s *Sender) Hold(file content.File) {
	s.files, s.bytes = append(s.files, file), s.bytes+int(file.Manifest.Root.Size)
}

// Upload sends Vice what it lacks of files, now.
func (s *Sender) Upload(ctx context.Context, files ...content.File) error {
	failed, err := content.Upload(ctx, s.chunks, files)
	return errors.Join(append(failed, err)...)
}

// SendIfFull starts to send a batch that is large enough. Its error may be an earlier batch's.
func (s *Sender) SendIfFull(ctx context.Context) error {
	if len(s.records) < batchRecords && s.bytes < batchBytes {
		return nil
	}
	s.start(ctx)
	if len(s.underWay) < batchesAtOnce {
		return nil
	}
	oldest := s.underWay[0]
	s.underWay = s.underWay[1:]
	return oldest.wait()
}

// Send returns once Vice has committed all that was added.
func (s *Sender) Send(ctx context.Context) error {
	s.start(ctx)
	last := s.underWay[len(s.underWay)-1]
	s.underWay = nil
	return last.wait()
}

// Close waits for the batches that are under way, and sends no other.
func (s *Sender) Close() {
	for _, batch := range s.underWay {
		<-batch.done
	}
}

// start uploads the batch's files at once, and commits it after the batch before.
func (s *Sender) start(ctx context.Context) {
	var batches []protocol.Batch
	for records := range slices.Chunk(s.records, protocol.MaxBatchRecords) {
		batch := protocol.Batch{ID: s.mint.Next(), Node: s.author, Records: records, Leading: len(records)}
		batch.Context = protocol.ContextOf(s.known, batch)
		batches = append(batches, batch)
	}
	files, earlier, this := s.files, s.underWay, &sending{done: make(chan struct{})}
	s.records, s.files, s.bytes, s.underWay = nil, nil, 0, append(s.underWay, this)
	s.known.forgetFiles()
	go func() {
		defer close(this.done)
		this.err = s.Upload(ctx, files...)
		if len(earlier) > 0 {
			this.err = cmp.Or(earlier[len(earlier)-1].wait(), this.err)
		}
		for _, batch := range batches {
			if this.err == nil {
				this.err = s.commit(ctx, batch)
			}
		}
	}()
}

func (s *Sender) commit(ctx context.Context, batch protocol.Batch) error {
	outcome, err := s.volume.Commit(ctx, batch)
	if len(outcome.Refusals) > 0 {
		return fmt.Errorf("the changes were refused: %s", cmp.Or(outcome.Reason(), "no reason was given"))
	}
	if len(outcome.Redirects) > 0 {
		return ErrOtherWriter
	}
	return err
}
