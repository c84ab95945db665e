package hoardfile

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/parse"
)

// readClassic reads the commands of Coda's hoard program (thesis Tables 5.1 and 5.2).
func (p *parser) readClassic(text string) {
	for i, line := range strings.Split(text, "\n") {
		fields, err := split(line)
		if err == nil && len(fields) > 0 {
			err = p.command(fields[0], fields[1:])
		}
		if reason, isSkipped := errors.AsType[skipError](err); isSkipped {
			p.Notes = append(p.Notes, fmt.Sprintf("line %d does not apply: %v", i+1, reason))
		} else if err != nil {
			p.fault(i+1, err)
		}
	}
}

// skipError says why a valid command has no effect here.
type skipError string

func (e skipError) Error() string { return string(e) }

func (p *parser) command(name string, args []string) error {
	switch name = strings.ToLower(name); name {
	case "a", "add":
		return p.pathCommand(hoardspec.Add, args)
	case "d", "delete":
		return p.pathCommand(hoardspec.Delete, args)
	case "c", "clear":
		if len(args) == 0 {
			return p.add(hoardspec.Clear, hoardspec.Entry{Path: "."})
		}
		if _, err := parse.Int(args[0]); err != nil || len(args) > 1 {
			return errors.New("clear takes nothing after it but a user's number; to remove one path, use delete")
		}
		return skipError("entries belong to no user, so none is cleared; clear alone removes all")
	case "w", "walk":
		if len(args) > 0 {
			return fmt.Errorf("%s takes nothing after it", name)
		}
		p.Walk = true
		return nil
	case "l", "list":
		return skipError("to list the hoard, run `coda hoard list`")
	case "v", "verify":
		return skipError("to see what is cached, run `coda hoard status`")
	case "path":
		return errors.New("this looks like the table of `coda hoard list`, which is for people; save the list with -o json")
	case "on", "off", "enable", "disable":
		return skipError("periodic walks are always on, and --hoard-interval sets how often")
	default:
		return fmt.Errorf("%.100q is not a command; a line starts with add, delete, clear or walk, or their first letter", name)
	}
}

func (p *parser) pathCommand(verb hoardspec.Verb, args []string) error {
	if len(args) == 0 {
		return fmt.Errorf("%s needs a path", verb)
	}
	if verb == hoardspec.Delete && len(args) > 1 {
		return errors.New("delete takes one path; put one that has spaces in quotes")
	}
	entry := hoardspec.Entry{Path: args[0], Reach: hoardspec.Object}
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

func setAttribute(entry *hoardspec.Entry, attribute string) (err error) {
	priority, notNumber := parse.Int(attribute)
	reach, isStatic, isReach := hoardspec.ParseExpansion(attribute)
	switch {
	case notNumber == nil && entry.Priority == 0:
		entry.Priority = int(priority)
		return hoardspec.CheckPriority(entry.Priority)
	case isReach:
		// As in Coda, reaches add up: d takes in c, and one + makes the entry dynamic.
		entry.Static = isStatic && (entry.Static || entry.Reach == hoardspec.Object)
		if entry.Reach != hoardspec.Descendants {
			entry.Reach = reach
		}
		return nil
	case notNumber == nil:
		return fmt.Errorf("%q comes after another of its kind; put a path that has spaces in quotes", attribute)
	default:
		return fmt.Errorf("%.100q is neither a priority from 1 to %d nor c, c+, d or d+; put a path that has spaces in quotes", attribute, hoardspec.MaxPriority)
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
