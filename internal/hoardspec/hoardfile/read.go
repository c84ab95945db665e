// Package hoardfile reads the files in which people write down a hoard, classic
// ones and HoardProfile YAML, and writes the second kind.
package hoardfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"golang.org/x/text/encoding/unicode"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

const (
	// MaxSize bounds a file, in bytes.
	MaxSize = 4 << 20
	// maxReported bounds the faults that an error lists.
	maxReported = 10
)

// File is what a file asks for.
type File struct {
	Commands []hoardspec.Command
	// Walk is set if it also asks for a walk.
	Walk bool
	// Notes name the lines that are valid but have no effect here.
	Notes []string
}

// Locator turns an absolute path into one from the volume's root, or says that it is outside.
type Locator func(absolute string) (path string, isInside bool)

// yamlStart matches a file whose first statement is not a classic command.
var yamlStart = regexp.MustCompile(`^(\s*#.*\n)*\s*(---|%YAML|\{|\[|["']?\w+["']?\s*:)`)

// Read reads a file of either kind. An error names each bad line.
func Read(r io.Reader, locate Locator) (File, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxSize+1))
	if err != nil {
		return File{}, err
	}
	if len(data) > MaxSize {
		return File{}, fmt.Errorf("it is over the %d MiB that a hoard file may have", MaxSize>>20)
	}
	text, err := decode(data)
	if err != nil {
		return File{}, err
	}
	p := &parser{locate: locate}
	if yamlStart.MatchString(text) {
		p.readProfiles(text)
	} else {
		p.readClassic(text)
	}
	if more := len(p.faults) - maxReported; more > 0 {
		p.faults = append(p.faults[:maxReported], fmt.Sprintf("and %d more", more))
	}
	if len(p.faults) > 0 {
		return File{}, errors.New(strings.Join(p.faults, "; "))
	}
	return p.File, nil
}

// decode returns a file's text with plain line ends. Unless it is UTF-16 its bytes
// stay as they are, since file names need not be UTF-8.
func decode(data []byte) (text string, err error) {
	switch start := string(data[:min(2, len(data))]); {
	case len(data)%2 == 1 && (start == "\xff\xfe" || start == "\xfe\xff"):
		return "", errors.New("it is UTF-16 but ends in half a character, so it has been cut short")
	case start == "\xfe\xff" || len(start) == 2 && start[0] == 0:
		data, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case start == "\xff\xfe" || len(start) == 2 && start[1] == 0:
		data, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	if err == nil && bytes.IndexByte(data, 0) >= 0 {
		err = errors.New("it is not text in UTF-8 or UTF-16")
	}
	// Files that have been joined have a byte-order mark at each joint, and DOS ends one with Ctrl-Z.
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(strings.TrimRight(string(data), "\x1a"))
	return strings.ReplaceAll(strings.TrimLeft(text, "\ufeff"), "\n\ufeff", "\n"), err
}

type parser struct {
	File

	locate Locator
	faults []string
	// fieldsRead counts the YAML fields and items so far, each time that an alias repeats them.
	fieldsRead int
}

func (p *parser) fault(line int, err error) {
	p.faults = append(p.faults, fmt.Sprintf("line %d: %v", line, err))
}

// add notes a command whose path is from the volume's root.
func (p *parser) add(verb hoardspec.Verb, entry hoardspec.Entry) error {
	entry, err := entry.Complete()
	if len(p.Commands) == 2*hoardspec.MaxEntries {
		return fmt.Errorf("a volume can have only %d hoard entries", hoardspec.MaxEntries)
	}
	if err == nil {
		p.Commands = append(p.Commands, hoardspec.Command{Verb: verb, Entry: entry})
	}
	return err
}
