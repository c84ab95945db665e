package kv

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"
	"math/bits"
)

// Pebble's own reader of a log stops at the first damage, and hands out nothing whose checksum
// fails. A log is blocks of chunks, each with a checksum, a length, a kind and the log's number.
const (
	logBlockSize = 32 << 10
	chunkHead    = 11

	wholeChunk, firstChunk, lastChunk = 5, 6, 8
)

// logRecord is a batch in one of Pebble's logs, or in RECENT.
type logRecord struct {
	batch []byte
	// end is where the record ends in its file.
	end int
	// isSound is set if its checksums hold, and those of all before it.
	isSound bool
}

// readLog yields all that looks like a record of the log with the given number.
func readLog(data []byte, number uint64) iter.Seq[logRecord] {
	order := binary.LittleEndian
	ownNumber := order.AppendUint32(nil, uint32(number))
	return func(yield func(logRecord) bool) {
		var batch []byte
		for at, isSound := 0, true; at+chunkHead <= len(data); {
			blockEnd := min(at-at%logBlockSize+logBlockSize, len(data))
			if blockEnd-at < chunkHead {
				at = blockEnd
				continue
			}
			head := data[at : at+chunkHead]
			kind, end := head[6], min(at+chunkHead+int(order.Uint16(head[4:])), blockEnd)
			if kind < wholeChunk || kind > lastChunk || !bytes.Equal(head[7:], ownNumber) {
				at, isSound = at+1, false
				continue
			}
			if kind == wholeChunk || kind == firstChunk {
				batch = nil
			}
			batch = append(batch, data[at+chunkHead:end]...)
			if order.Uint32(head) == maskedSum(data[at+6:end]) {
				at = end
			} else {
				at, isSound = at+chunkHead, false // its length may be what is wrong
			}
			if (kind == wholeChunk || kind == lastChunk) && !yield(logRecord{batch: batch, end: end, isSound: isSound}) {
				return
			}
		}
	}
}

// maskedSum is Pebble's checksum.
func maskedSum(data []byte) uint32 {
	return bits.RotateLeft32(crc32.Checksum(data, castagnoli), 17) + 0xa282ead8
}

// soundLength returns where the last record before any damage ends.
func soundLength(records iter.Seq[logRecord]) (length int) {
	for record := range records {
		if !record.isSound {
			break
		}
		length = record.end
	}
	return length
}
