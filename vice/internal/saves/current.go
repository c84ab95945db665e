package saves

import "github.com/kubecoda/kubecoda/internal/tree"

// maxSaves bounds how many notes Current follows. After that it goes by the name.
const maxSaves = 10_000

// Current returns the file that a node means now by the file id, which it knows as name.
// That is the latest version of its document, unless the node knows the file as a backup.
// If there is none, it returns the object id.
func Current(s tree.Store, id tree.ID, name tree.Link) tree.Object {
	known := s.Object(id)
	if KnowsAsBackup(known, name) {
		return known
	}
	o := known
	for range maxSaves {
		if o.Succession == nil || o.Succession.IsPending() {
			break
		}
		o = s.Object(o.Succession.By)
	}
	if !o.Exists() {
		// No note says so if the file was removed in one batch and made anew in another, or
		// long ago. A file that has come there as a backup is another document.
		if o = s.Lookup(name); o.Succession != nil {
			return known
		}
	}
	if o.Kind != tree.File || !o.Exists() {
		return known
	}
	return o
}

// KnowsAsBackup reports whether a node that knows o as name has heard that it was replaced.
func KnowsAsBackup(o tree.Object, name tree.Link) bool {
	return o.Succession != nil && name.Name == o.Succession.Backup.Name && name != o.Succession.Name
}
