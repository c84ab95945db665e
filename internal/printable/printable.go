// Package printable makes other people's bytes safe to show on a terminal.
package printable

import (
	"strconv"
	"strings"
	"unicode/utf8"
)

// Name returns a file name as it is if it is plain text, and otherwise quoted
// as in Go. No two names give the same result.
func Name(name string) string {
	if strings.HasPrefix(name, `"`) || escape(name, "") != name {
		return strconv.Quote(name)
	}
	return name
}

// Line returns text as one line, with control characters and invalid bytes escaped.
func Line(text string) string { return escape(strings.ReplaceAll(text, "\n", "; "), "") }

// Text is Line for text whose lines and tabs are to stay.
func Text(text string) string { return escape(text, "\n\t") }

func escape(text, keep string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || !strconv.IsGraphic(r) && !strings.ContainsRune(keep, r) {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}
