// Package parse reads the values that people type: numbers, sizes, durations,
// choices and addresses. Flags, settings and parameters all use it, so a value
// that one of them accepts means the same to the others.
//
// Each parser accepts what coda prints, ignores spaces around the value, and
// refuses what could mean two things.
package parse

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// scientific matches a number with an exponent, which is how Helm writes a large one.
var scientific = regexp.MustCompile(`^[+-]?[0-9]+(\.[0-9]*)?[eE][+-]?[0-9]+$`)

// Int reads a whole number. It is decimal even with leading zeros.
func Int(text string) (int64, error) {
	digits := strings.ReplaceAll(strings.TrimSpace(text), "_", "")
	if n, err := strconv.ParseInt(strings.TrimSuffix(digits, ".0"), 10, 64); err == nil {
		return n, nil
	}
	n, err := strconv.ParseFloat(digits, 64)
	if err != nil || !scientific.MatchString(digits) || n != math.Trunc(n) || math.Abs(n) >= math.MaxInt64 {
		return 0, fmt.Errorf("%.100q is not a whole number; write it in digits, like 1000", text)
	}
	return int64(n), nil
}

// Bool reads true or false, also as yes or no and as on or off.
func Bool(text string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "t", "1", "yes", "y", "on":
		return true, nil
	case "false", "f", "0", "no", "n", "off":
		return false, nil
	default:
		return false, fmt.Errorf("%.100q is neither true nor false", text)
	}
}

var wordSeparators = strings.NewReplacer("-", "", "_", "", " ", "")

// Match returns the one of words that text names. Case and what separates the
// parts of a word do not count: "write-back" names WriteBack.
func Match[T ~string](text string, words ...T) (word T, found bool) {
	wanted := wordSeparators.Replace(strings.TrimSpace(text))
	i := slices.IndexFunc(words, func(word T) bool { return strings.EqualFold(wordSeparators.Replace(string(word)), wanted) })
	if i < 0 {
		return "", false
	}
	return words[i], true
}

// Choice is Match with an error that lists the choices. what names the thing that is chosen.
func Choice[T ~string](what, text string, choices ...T) (T, error) {
	choice, found := Match(text, choices...)
	if !found {
		return "", fmt.Errorf("%s cannot be %.100q; choose from %v", what, text, choices)
	}
	return choice, nil
}

// List cuts text at commas and line ends. It trims the items and leaves out empty ones.
func List(text string) (items []string) {
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}
