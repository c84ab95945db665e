// Package glob reads and matches the globs with which people choose files, in
// hoards and for resolvers. The syntax is that of the doublestar library.
package glob

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

const (
	maxLength = 1024
	// Matching takes time exponential in the number of these.
	maxChoices = 8
)

// Check refuses a glob that is malformed or too costly to match.
func Check(glob string) error {
	if len(glob) > maxLength || strings.Count(glob, "{")+strings.Count(glob, "**") > maxChoices {
		return fmt.Errorf("glob %.100q is over %d bytes or has over %d of { and **", glob, maxLength, maxChoices)
	}
	if glob == "" || !doublestar.ValidatePattern(glob) {
		return fmt.Errorf("%q is not a glob", glob)
	}
	return nil
}

// Match reports whether a glob that has passed Check matches a relative path. One
// without a slash is matched against the path's last name.
func Match(glob, relative string) bool {
	if !strings.Contains(glob, "/") {
		relative = path.Base(relative)
	}
	return doublestar.MatchUnvalidated(strings.TrimPrefix(glob, "/"), relative)
}

// otherSeparator matches a list such as "*.a *.b" or "*.a;*.b".
var otherSeparator = regexp.MustCompile(`\*\.\w+[\s;|]+\*`)

// Parse reads one glob, or several with commas between them. Spaces around a glob,
// and around the alternatives in braces, do not count. A backslash makes a comma or
// a space part of the name. It refuses globs that cannot match what was meant.
func Parse(text string) ([]string, error) {
	globs := Split(text)
	if len(globs) == 0 {
		return nil, fmt.Errorf("%.100q is not a glob", text)
	}
	for i, glob := range globs {
		if rest, isAnchored := strings.CutPrefix(glob, "./"); isAnchored {
			glob = "/" + rest
		}
		names := strings.Split(strings.Trim(glob, "/"), "/")
		switch err := Check(glob); {
		case err != nil:
			return nil, err
		case glob[0] == '!':
			return nil, fmt.Errorf(`glob %q cannot be negated; write \! if that is how a name starts`, glob)
		case otherSeparator.MatchString(glob):
			return nil, fmt.Errorf("%q looks like several globs; put commas between them", glob)
		case slices.Contains(names, "") || slices.Contains(names, ".") || slices.Contains(names, ".."):
			return nil, fmt.Errorf(`%q is not a glob that can match: no file is named "." or "..", or has an empty name`, globs[i])
		}
		globs[i] = glob
	}
	return globs, nil
}

// Split cuts text at the commas and line ends that are not escaped or within brackets
// or braces. It removes the spaces that Parse ignores, and leaves out empty parts.
func Split(text string) (parts []string) {
	var (
		part, spaces string // spaces are added once something follows them
		depth        int
		atStart      = true // of a part or of an alternative
	)
	for text != "" {
		token := nextToken(text)
		text = text[len(token):]
		switch {
		case (token == "," || token == "\n") && depth == 0:
			parts = append(parts, part)
			part, spaces, atStart = "", "", true
		case strings.TrimSpace(token) == "":
			if !atStart {
				spaces += token
			}
		case token == ",":
			part, spaces, atStart = part+token, "", true
		case token == "}" && depth > 0:
			part, spaces, atStart = part+token, "", false
			depth--
		case token == "{":
			part, spaces, atStart = part+spaces+token, "", true
			depth++
		default:
			part, spaces, atStart = part+spaces+token, "", false
		}
		if len(part)+len(spaces) > 2*maxLength {
			part += spaces + text // too long to pass Check, and to be worth more copying
			break
		}
	}
	return slices.DeleteFunc(append(parts, part), func(part string) bool { return part == "" })
}

// nextToken returns the escaped character, the class in brackets or the one character that text starts with.
func nextToken(text string) string {
	inClass, isEscaped := false, false
	for i, r := range text {
		if i > 0 && !inClass && !isEscaped {
			return text[:i]
		}
		switch {
		case isEscaped:
			isEscaped = false
		case r == '\\':
			isEscaped = true
		case r == '[' || r == ']':
			inClass = r == '['
		}
	}
	return text
}
