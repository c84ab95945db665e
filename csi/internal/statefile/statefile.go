// Package statefile keeps small JSON documents on the node's disk. Each is
// stamped with the version of its format, and replaced whole or not at all.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
)

// version changes when an older plugin would misread a file. Adding a field
// does not change it.
const version = 1

type document[T any] struct {
	Version int `json:"version"`
	Data    T   `json:"data"`
}

// Write replaces the file at path. Once it returns, the new contents survive
// power loss; until then a crash leaves the old ones.
func Write(path string, data any) error {
	text, err := json.MarshalIndent(document[any]{version, data}, "", "  ")
	if err != nil {
		return err
	}
	dir := filepath.Dir(path)
	if err := renameio.WriteFile(path, append(text, '\n'), 0o600, renameio.WithTempDir(dir)); err != nil {
		return err
	}
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}

// Read fills data from the file at path. A missing file gives fs.ErrNotExist.
func Read(path string, data any) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var doc document[json.RawMessage]
	if err := json.Unmarshal(text, &doc); err != nil {
		return fmt.Errorf("%s is damaged: %w", path, err)
	}
	if doc.Version != version {
		return fmt.Errorf("%s has format version %d, and this plugin reads version %d", path, doc.Version, version)
	}
	if err := json.Unmarshal(doc.Data, data); err != nil {
		return fmt.Errorf("%s is damaged: %w", path, err)
	}
	return nil
}
