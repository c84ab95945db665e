// Package tree defines a volume's objects, the records that change them, and
// the rules by which they do. Venus and Vice apply the same rules.
//
// An object carries its own names, so a directory's entries are only an index
// of the objects that name it, and every change to a volume is a change to
// some objects.
package tree
