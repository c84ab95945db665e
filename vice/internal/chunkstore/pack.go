package chunkstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/kubecoda/kubecoda/internal/content"
)

// A pack is a run of records. A record is a header and a packed chunk.
const (
	magic = "CHNK"
	// magic, length, level, size, hash, CRC-32C of all that
	headerSize = len(magic) + 4 + 1 + 8 + len(content.Hash{}) + 4
	// packLimit is the size from which a pack takes no more.
	packLimit  = 64 << 20
	packSuffix = ".pack"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func appendRecord(to []byte, chunk content.Chunk) []byte {
	start := len(to)
	to = binary.BigEndian.AppendUint32(append(to, magic...), uint32(len(chunk.Packed)))
	to = binary.BigEndian.AppendUint64(append(to, chunk.Ref.Level), uint64(chunk.Ref.Size))
	to = append(to, chunk.Ref.Hash[:]...)
	to = binary.BigEndian.AppendUint32(to, crc32.Checksum(to[start:], castagnoli))
	return append(to, chunk.Packed...)
}

// parseRecord returns the chunk that data starts with, unverified.
func parseRecord(data []byte) (chunk content.Chunk, ok bool) {
	const sumAt = headerSize - 4
	if len(data) < headerSize || crc32.Checksum(data[:sumAt], castagnoli) != binary.BigEndian.Uint32(data[sumAt:]) {
		return chunk, false
	}
	fields := data[len(magic):]
	length := int(binary.BigEndian.Uint32(fields))
	if length > len(data)-headerSize {
		return chunk, false
	}
	chunk.Ref = content.Ref{Level: fields[4], Size: int64(binary.BigEndian.Uint64(fields[5:])), Hash: content.Hash(fields[13:])}
	chunk.Packed = data[headerSize : headerSize+length]
	return chunk, true
}

// scanRecords calls found with each sound chunk in data, passing over whatever
// is torn or damaged.
func scanRecords(data []byte, found func(offset int, chunk content.Chunk, children []content.Ref)) {
	for offset := 0; ; {
		skip := bytes.Index(data[offset:], []byte(magic))
		if skip < 0 {
			return
		}
		offset += skip
		if chunk, ok := parseRecord(data[offset:]); ok {
			if children, err := chunk.Children(); err == nil {
				found(offset, chunk, children)
				offset += headerSize + len(chunk.Packed)
				continue
			}
		}
		offset++
	}
}

func (p *Pool) packPath(number uint64) string {
	return filepath.Join(p.dir, fmt.Sprintf("%08d%s", number, packSuffix))
}

// pack is a pack file as the directory lists it.
type pack struct {
	number uint64
	size   int64
}

// packs lists the pool's packs, oldest first.
func (p *Pool) packs() (packs []pack, err error) {
	entries, err := os.ReadDir(p.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		digits, isPack := strings.CutSuffix(entry.Name(), packSuffix)
		number, err := strconv.ParseUint(digits, 10, 63)
		if !isPack || err != nil {
			continue
		}
		info, err := entry.Info()
		if err != nil {
			return nil, err
		}
		packs = append(packs, pack{number, info.Size()})
	}
	slices.SortFunc(packs, func(a, b pack) int { return int(a.number) - int(b.number) })
	return packs, err
}

// packReader reads records, keeping the last pack open.
type packReader struct {
	pool   *Pool
	number uint64
	file   *os.File
}

func (r *packReader) close() {
	if r.file != nil {
		_ = r.file.Close() // it was only read
		r.file = nil
	}
}

// read returns a verified chunk. The error is content.ErrCorrupt if the disk
// no longer has it, and another if the trouble may pass.
func (r *packReader) read(ref content.Ref, at place) (chunk content.Chunk, children []content.Ref, err error) {
	if r.file == nil || r.number != at.Pack {
		r.close()
		r.number = at.Pack
		r.file, err = os.Open(r.pool.packPath(at.Pack))
	}
	record := make([]byte, at.Length)
	if err == nil {
		_, err = r.file.ReadAt(record, at.Offset)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, io.EOF) || isMediumError(err) {
		return chunk, nil, fmt.Errorf("%w %s: %w", content.ErrCorrupt, ref.Hash, err)
	} else if err != nil {
		return chunk, nil, err
	}
	chunk, ok := parseRecord(record)
	if !ok || chunk.Ref != ref {
		return chunk, nil, fmt.Errorf("%w %s: its header is damaged", content.ErrCorrupt, ref.Hash)
	}
	children, err = chunk.Children()
	return chunk, children, err
}
