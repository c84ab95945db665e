package hoardfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/kubecoda/kubecoda/internal/hoardspec"
)

const (
	apiVersion = "kubecoda.io/v1alpha1"
	kind       = "HoardProfile"
	// maxProfileEntries is how many entries the resource takes.
	maxProfileEntries = 1000
)

// entry is a HoardProfile's, as it is written.
type entry struct {
	Path     string   `yaml:"path"`
	Priority *int     `yaml:"priority,omitempty"`
	Reach    string   `yaml:"reach,omitempty"`
	Static   bool     `yaml:"static,omitempty"`
	Include  []string `yaml:"include,omitempty,flow"`
	Exclude  []string `yaml:"exclude,omitempty,flow"`
}

// readProfiles reads the entries of HoardProfiles, with their priorities scaled. The
// volume and the nodes that they name do not matter: the command says where.
func (p *parser) readProfiles(text string) {
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) {
			p.fault(i+1, errors.New("this is not UTF-8; save the file in that encoding"))
			return
		}
	}
	for documents := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := documents.Decode(&document); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			p.faults = append(p.faults, explainSyntax(err, text))
			return
		}
		switch top := document.Content[0]; {
		case top.Kind == yaml.SequenceNode:
			for _, node := range top.Content {
				p.readListed(node)
			}
		case top.Tag != "!!null":
			p.readResource(top, true)
		}
	}
}

var entryKeys = []string{"path", "priority", "reach", "static", "include", "exclude"}

// readListed reads an entry as `coda hoard list -o json` prints it.
func (p *parser) readListed(node *yaml.Node) {
	given, ok := p.fieldsOf(node, append(slices.Clone(entryKeys), "profile", "scale")...)
	if !ok {
		return
	}
	// A path that is not plain text is printed in quotes.
	if path := given.values["path"]; path != nil && strings.HasPrefix(path.Value, `"`) {
		if plain, err := strconv.Unquote(path.Value); err == nil {
			given.values["path"] = &yaml.Node{Kind: yaml.ScalarNode, Value: plain}
		}
	}
	p.addEntry(node.Line, given, hoardspec.Profile{Scale: given.number("scale", hoardspec.FullScale, hoardspec.CheckScale)})
}

func (p *parser) readResource(node *yaml.Node, mayBeList bool) {
	resource, ok := p.fieldsOf(node, "kind", "apiVersion", "metadata", "spec", "status", "items")
	if !ok {
		return
	}
	switch itsKind, itsVersion := resource.text("kind"), resource.text("apiVersion"); {
	case mayBeList && (itsKind == "List" || itsKind == kind+"List"):
		for _, item := range resource.list("items") {
			p.readResource(item, false)
		}
	case itsKind != kind || itsVersion != apiVersion:
		p.fault(node.Line, fmt.Errorf("this is kind %.100q of %.100q, and not a %s of %s", itsKind, itsVersion, kind, apiVersion))
	case resource.values["spec"] == nil:
		p.fault(node.Line, errors.New("the profile has no spec"))
	default:
		p.readSpec(resource.values["spec"])
	}
}

func (p *parser) readSpec(node *yaml.Node) {
	before := len(p.faults)
	spec, ok := p.fieldsOf(node, "entries", "volume", "claimName", "nodeSelector", "scale")
	if !ok {
		return
	}
	profile := hoardspec.Profile{Scale: spec.number("scale", hoardspec.FullScale, hoardspec.CheckScale)}
	entries := spec.list("entries")
	if len(entries) == 0 && len(p.faults) == before {
		p.fault(node.Line, errors.New("the profile has no entries"))
	}
	for _, node := range entries {
		if given, ok := p.fieldsOf(node, entryKeys...); ok {
			p.addEntry(node.Line, given, profile)
		}
	}
}

func (p *parser) addEntry(line int, given fields, profile hoardspec.Profile) {
	before := len(p.faults)
	e := hoardspec.Entry{
		Path: given.text("path"), Priority: profile.Scaled(given.number("priority", hoardspec.DefaultPriority, hoardspec.CheckPriority)),
		Include: given.texts("include"), Exclude: given.texts("exclude"),
	}
	var err error
	if e.Reach, e.Static, err = hoardspec.ParseReach(cmp.Or(given.text("reach"), string(hoardspec.Descendants))); err != nil {
		p.fault(given.values["reach"].Line, err)
	}
	e.Static = given.isTrue("static") || e.Static
	if len(p.faults) > before {
		return
	}
	// As in the resource, any other absolute path starts at the volume's root.
	if strings.HasPrefix(e.Path, "/") {
		if inside, isInside := p.locate(e.Path); isInside {
			e.Path = inside
		}
	}
	if err := p.add(hoardspec.Add, e); err != nil {
		p.fault(line, err)
	}
}

// WriteProfile writes complete entries as a HoardProfile for a volume, or as several
// if there are more than one can take.
func WriteProfile(w io.Writer, name, volume string, entries []hoardspec.Entry) error {
	type spec struct {
		Volume  string  `yaml:"volume"`
		Entries []entry `yaml:"entries"`
	}
	type resource struct {
		APIVersion string            `yaml:"apiVersion"`
		Kind       string            `yaml:"kind"`
		Metadata   map[string]string `yaml:"metadata"`
		Spec       spec              `yaml:"spec"`
	}
	all := make([]entry, len(entries))
	for i, e := range entries {
		if !utf8.ValidString(e.Path) {
			return fmt.Errorf("a %s holds only UTF-8, which %q is not; name a directory above it", kind, e.Path)
		}
		if all[i] = (entry{Path: e.Path, Reach: string(e.Reach), Static: e.Static, Include: e.Include, Exclude: e.Exclude}); e.Priority != hoardspec.DefaultPriority {
			all[i].Priority = &e.Priority
		}
	}
	out := yaml.NewEncoder(w)
	out.SetIndent(2)
	part, partName := 1, name
	for some := range slices.Chunk(all, maxProfileEntries) {
		if err := out.Encode(resource{apiVersion, kind, map[string]string{"name": partName}, spec{volume, some}}); err != nil {
			return err
		}
		part++
		partName = fmt.Sprintf("%s-%d", name, part)
	}
	return out.Close()
}
