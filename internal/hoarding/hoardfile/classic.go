package hoardfile

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/kubecoda/kubecoda/internal/hoarding"
)

// readClassic reads the commands of Coda's hoard program (thesis Tables 5.1 and 5.2).
func (p *parser) readClassic(text string) {
	for i, line := range strings.Split(text, "\n") {
		fields, err := split(line)
		if err == nil && len(fields) > 0 {
			err = p.command(fields[0], fields[1:])
		}
		if err != nil {
			p.fault(i+1, err)
		}
	}
}

func (p *parser) command(name string, args []string) error {
	switch name = strings.ToLower(name); name {
	case "a", "add":
		return p.pathCommand(hoarding.Add, args)
	case "d", "delete":
		return p.pathCommand(hoarding.Delete, args)
	case "c", "clear", "w", "walk":
		if len(args) > 0 {
			return fmt.Errorf("%s takes nothing after it", name)
		}
		if name[0] == 'w' {
			p.Walk = true
			return nil
		}
		return p.add(hoarding.Clear, hoarding.Entry{Path: "."})
	case "l", "list":
		return errors.New("a file cannot list the hoard; run `coda hoard list`")
	default:
		return fmt.Errorf("%.100q is not a command; a line starts with add, delete, clear or walk, or their first letter", name)
	}
}

func (p *parser) pathCommand(verb hoarding.Verb, args []string) error {
	if len(args) == 0 {
		return fmt.Errorf("%s needs a path", verb)
	}
	if verb == hoarding.Delete && len(args) > 1 {
		return errors.New("delete takes one path; put one that has spaces in quotes")
	}
	entry := hoarding.Entry{Path: args[0], Reach: hoarding.Object}
	if strings.HasPrefix(entry.Path, "/") {
		var isInside bool
		if entry.Path, isInside = p.locate(args[0]); !isInside {
			return fmt.Errorf("%.300q is outside the volume", args[0])
		}
	}
	for _, attribute := range strings.FieldsFunc(strings.Join(args[1:], ":"), func(r rune) bool { return r == ':' }) {
		if err := setAttribute(&entry, attribute); err != nil {
			return err
		}
	}
	return p.add(verb, entry)
}

func setAttribute(entry *hoarding.Entry, attribute string) (err error) {
	priority, notNumber := strconv.Atoi(attribute)
	reach, isStatic, isReach := hoarding.ParseExpansion(attribute)
	switch {
	case notNumber == nil && entry.Priority == 0:
		entry.Priority = priority
		return hoarding.CheckPriority(priority)
	case isReach && entry.Reach == hoarding.Object:
		entry.Reach, entry.Static = reach, isStatic
		return nil
	case notNumber == nil || isReach:
		return fmt.Errorf("%q comes after another of its kind; put a path that has spaces in quotes", attribute)
	default:
		return fmt.Errorf("%.100q is neither a priority from 1 to %d nor c, c+, d or d+; put a path that has spaces in quotes", attribute, hoarding.MaxPriority)
	}
}

// closers holds the quotes that can start a field, as typed or as an editor curls them.
var closers = map[rune]rune{'"': '"', '\'': '\'', '“': '”', '‘': '’', '„': '“'}

// split returns the fields of a line, up to one that starts with #.
func split(line string) (fields []string, err error) {
	for {
		if line = strings.TrimLeftFunc(line, unicode.IsSpace); line == "" || line[0] == '#' {
			return fields, nil
		}
		var field string
		first, size := utf8.DecodeRuneInString(line)
		if closer, isQuoted := closers[first]; isQuoted {
			if field, line = takeUntil(line[size:], func(r rune) bool { return r == closer }); line == "" {
				return nil, errors.New("a quote is not closed")
			}
			line = line[utf8.RuneLen(closer):]
			if next, _ := utf8.DecodeRuneInString(line); line != "" && !unicode.IsSpace(next) {
				return nil, errors.New("a space must follow the closing quote; put the whole path in quotes")
			}
		} else {
			field, line = takeUntil(line, unicode.IsSpace)
		}
		fields = append(fields, field)
	}
}

// takeUntil splits text before the first end. A backslash makes an end, a backslash
// or a # after it plain; any other is plain itself.
func takeUntil(text string, isEnd func(rune) bool) (taken, rest string) {
	var field strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if isEnd(r) {
			break
		}
		if next, nextSize := utf8.DecodeRuneInString(text[size:]); r == '\\' && (isEnd(next) || next == '\\' || next == '#') {
			text, size = text[size:], nextSize
		}
		field.WriteString(text[:size])
		text = text[size:]
	}
	return field.String(), text
}
