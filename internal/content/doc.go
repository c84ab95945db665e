// Package content names file contents by their hash and cuts them into chunks.
//
// A file is a tree of chunks. The leaves hold its bytes, cut where the bytes
// themselves say, so an edit changes few of them. Each chunk above lists its
// children, and is cut in the same spirit. Equal files therefore have equal
// trees, and one Ref stands for a whole version.
package content
