package venus

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// invalidName has a directory for each volume, and in that one for each set of changes that Vice has called invalid.
const invalidName = "invalid"

func (v *Venus) invalidDir(volume string) string {
	return filepath.Join(v.dir.Path, invalidName, volume)
}

// entriesOf returns the paths of what is in dir.
func entriesOf(dir string) (paths []string) {
	entries, _ := os.ReadDir(dir) // it is made with its first entry
	for _, entry := range entries {
		paths = append(paths, filepath.Join(dir, entry.Name()))
	}
	return paths
}

// trouble says where changes to a volume may be that will never be sent, and what to do about that. It is empty if there are none.
func (v *Venus) trouble(volume string) string {
	var all []string
	if damage := v.db.trouble(); damage != "" {
		all = append(all, damage)
	}
	if dir := v.invalidDir(volume); len(entriesOf(dir)) > 0 {
		all = append(all, fmt.Sprintf("Vice has called some changes invalid, and they have been set aside in %s; "+
			"read each changes.txt there, take what you need from its changes.tar, then delete that directory", dir))
	}
	return strings.Join(all, "; ")
}
