package hoardfile

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/kubecoda/kubecoda/internal/parse"
)

// Aliases let a small file stand for a huge or endless one. These bound what is read of it.
const (
	maxFieldsRead = 1 << 20
	maxMergeDepth = 16
)

var errRepeats = errors.New("the file repeats too much through aliases")

// fields is a YAML mapping. Its methods note a fault for a value of the wrong type.
//
// The library's decoder is not used for this: it takes quadratic time and memory for
// repeated keys, reads 0100 as 64, and words its errors in Go's types.
type fields struct {
	parser *parser
	// values has no aliases, and nil for a field that is left empty.
	values map[string]*yaml.Node
}

// resolve returns what an alias stands for, and any other node as it is.
func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// charge counts the contents of node as read, and reports whether that is within bounds.
func (p *parser) charge(node *yaml.Node) bool {
	if p.fieldsRead > maxFieldsRead {
		return false
	}
	if p.fieldsRead += 1 + len(node.Content); p.fieldsRead > maxFieldsRead {
		p.fault(node.Line, errRepeats)
	}
	return p.fieldsRead <= maxFieldsRead
}

// fieldsOf reads a mapping that may have only the given keys.
func (p *parser) fieldsOf(node *yaml.Node, keys ...string) (_ fields, ok bool) {
	values, ok := p.valuesOf(resolve(node), keys, 0)
	return fields{p, values}, ok
}

func (p *parser) valuesOf(node *yaml.Node, keys []string, depth int) (values map[string]*yaml.Node, ok bool) {
	refuse := func(at *yaml.Node, err error) bool {
		p.fault(at.Line, err)
		return false
	}
	switch {
	case !p.charge(node):
		return nil, false
	case depth > maxMergeDepth:
		return nil, refuse(node, errRepeats)
	case node.Kind != yaml.MappingNode:
		return nil, refuse(node, fmt.Errorf("expected fields, such as %q", keys[0]+":"))
	}
	own := map[string]*yaml.Node{}
	var merged []*yaml.Node
	for field := range slices.Chunk(node.Content, 2) {
		key, value := field[0], resolve(field[1])
		switch _, isRepeated := own[key.Value]; {
		case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case key.Tag == "!!merge":
			merged = append(merged, value)
		case !slices.Contains(keys, key.Value):
			return nil, refuse(key, fmt.Errorf("%.100q is not a field here; there are %s", key.Value, strings.Join(keys, ", ")))
		case isRepeated:
			return nil, refuse(key, fmt.Errorf(`%q is given twice; start each item of a list with "- "`, key.Value))
		case value.Tag == "!!null":
			own[key.Value] = nil
		default:
			own[key.Value] = value
		}
		if len(merged) > maxMergeDepth {
			return nil, refuse(key, errRepeats)
		}
	}
	// A mapping's own fields count before merged ones, and those of an earlier merge before a later's.
	values = map[string]*yaml.Node{}
	for _, other := range slices.Backward(merged) {
		theirs, ok := p.valuesOf(resolve(other), keys, depth+1)
		if !ok {
			return nil, false
		}
		maps.Copy(values, theirs)
	}
	maps.Copy(values, own)
	return values, true
}

func (f fields) scalar(key string, node *yaml.Node) string {
	if node.Kind != yaml.ScalarNode {
		f.parser.fault(node.Line, fmt.Errorf("%s must be one value; if it starts with [ or {, put it in quotes", key))
	}
	return node.Value
}

func (f fields) text(key string) string {
	if f.values[key] == nil {
		return ""
	}
	return f.scalar(key, f.values[key])
}

// texts reads a list of texts, or one text alone.
func (f fields) texts(key string) (texts []string) {
	if node := f.values[key]; node != nil && node.Kind != yaml.SequenceNode {
		return []string{f.text(key)}
	}
	for _, item := range f.list(key) {
		texts = append(texts, f.scalar(key, resolve(item)))
	}
	return texts
}

func (f fields) list(key string) []*yaml.Node {
	node := f.values[key]
	switch {
	case node == nil || !f.parser.charge(node):
		return nil
	case node.Kind != yaml.SequenceNode:
		f.parser.fault(node.Line, fmt.Errorf(`%s must be a list; start each item with "- "`, key))
		return nil
	}
	return node.Content
}

// number returns usual if the field is left out or has a fault. Like the API server,
// it refuses a number in quotes.
func (f fields) number(key string, usual int, check func(int) error) int {
	node := f.values[key]
	if node == nil {
		return usual
	}
	n, err := parse.Int(node.Value)
	switch {
	case err != nil:
		err = fmt.Errorf("%s: %w", key, err)
	case node.Tag == "!!str":
		err = fmt.Errorf("%s must be a number, and %q is text; remove the quotes", key, node.Value)
	default:
		err = check(int(n))
	}
	if err != nil {
		f.parser.fault(node.Line, err)
		return usual
	}
	return int(n)
}

func (f fields) isTrue(key string) bool {
	node := f.values[key]
	if node == nil {
		return false
	}
	value, err := parse.Bool(node.Value)
	if err != nil {
		f.parser.fault(node.Line, fmt.Errorf("%s: %w", key, err))
	}
	return value
}

// slips are the usual causes of YAML's syntax errors, whose own words name none.
var slips = []struct {
	symptom, slip *regexp.Regexp
	advice        string
}{
	{
		regexp.MustCompile(`unknown anchor|expected alphabetic or numeric`), regexp.MustCompile(`(?m)^[^#"'\n]*(:\s|-\s|\[|,) *\*`),
		"a glob that starts with * must be in quotes",
	},
	{regexp.MustCompile(`cannot start any token|tab character`), regexp.MustCompile(`(?m)^ *\t`), "YAML is indented with spaces, not tabs"},
	{
		regexp.MustCompile(`not allowed in this context|expected`), regexp.MustCompile(`(?m)(^ *-?|:)\x{a0}`),
		"this has a no-break space, as from a web page; type a plain one",
	},
}

// explainSyntax words an error of the YAML library about text.
func explainSyntax(err error, text string) string {
	message := strings.TrimPrefix(err.Error(), "yaml: ")
	for _, s := range slips {
		if at := s.slip.FindStringIndex(text); at != nil && s.symptom.MatchString(message) {
			return fmt.Sprintf("line %d: %s (%s)", 1+strings.Count(text[:at[1]], "\n"), s.advice, message)
		}
	}
	return message
}
