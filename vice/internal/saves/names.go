package saves

import (
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/tree"
)

// Only its new name tells a backup, which the next save overwrites, from a file that has been
// moved for good. In doubt it is a backup: another node's edit then ends in a conflict record,
// and not unnoticed in a file that nobody reads.

// backupExtensions are what some programs put in the place of a file's own.
var backupExtensions = []string{".bak", ".backup", ".old", ".orig"}

// isBackup reports whether moving a file from one name to the other makes a backup of it:
// f~, f.bak, .f.old, f.~1~, backups/f~, and notes.bak for notes.txt.
func isBackup(from, to tree.Link) bool {
	if isRotation(from, to) || from.Name == to.Name {
		return false
	}
	extension := path.Ext(to.Name)
	isRetyped := stem(to.Name) == stem(from.Name) && slices.Contains(backupExtensions, strings.ToLower(extension))
	return isRetyped || hasAffix(to.Name, from.Name)
}

// mayBeBackup reports whether the move makes a backup if a new version was ready by then, as
// with `rsync --backup-dir` and `sed -i.1`. Otherwise it archives the file, or rotates a log.
func mayBeBackup(from, to tree.Link) bool { return from.Name == to.Name || isRotation(from, to) }

// hasAffix reports whether long is name with something after it, or also with something
// before it that ends in punctuation.
func hasAffix(long, name string) bool {
	before, _, found := strings.Cut(long, name)
	return found && (before == "" || strings.ContainsAny(before[len(before)-1:], "._-~#%"))
}

func stem(name string) string { return strings.TrimSuffix(name, path.Ext(name)) }

// serial is a number or a date.
var serial = regexp.MustCompile(`^[-._][0-9][-._:0-9TZ]*$`)

// isRotation reports whether the move puts a log among its older parts, which are kept:
// log.1, log-20260101, and app.1.log for app.log.
func isRotation(from, to tree.Link) bool {
	added, found := strings.CutPrefix(to.Name, stem(from.Name))
	if !found {
		return false
	}
	extension := path.Ext(from.Name)
	after, isAfter := strings.CutPrefix(added, extension)
	before, isBefore := strings.CutSuffix(added, extension)
	return isAfter && serial.MatchString(after) || isBefore && serial.MatchString(before)
}
