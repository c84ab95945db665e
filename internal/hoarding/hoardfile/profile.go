package hoardfile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/kubecoda/kubecoda/internal/hoarding"
)

const (
	apiVersion = "kubecoda.io/v1alpha1"
	kind       = "HoardProfile"
	// maxProfileEntries is how many entries the resource takes.
	maxProfileEntries = 1000
)

// entry is a HoardProfile's. A number that is given is checked even if it is 0.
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
			p.faults = append(p.faults, strings.TrimPrefix(err.Error(), "yaml: "))
			return
		}
		if top := document.Content[0]; top.Tag != "!!null" {
			p.readResource(top, true)
		}
	}
}

// decodeInto reads a mapping that may have only the given keys.
func (p *parser) decodeInto(node *yaml.Node, into any, keys ...string) bool {
	if node.Kind != yaml.MappingNode {
		p.fault(node.Line, fmt.Errorf("expected fields, such as %q", keys[0]+":"))
		return false
	}
	before := len(p.faults)
	for field := range slices.Chunk(node.Content, 2) {
		if key := field[0]; !slices.Contains(keys, key.Value) && key.Tag != "!!merge" {
			p.fault(key.Line, fmt.Errorf("%.100q is not a field here; there are %s", key.Value, strings.Join(keys, ", ")))
		}
	}
	if err := node.Decode(into); err != nil {
		if mistyped, is := errors.AsType[*yaml.TypeError](err); is {
			p.faults = append(p.faults, mistyped.Errors...)
		} else {
			p.fault(node.Line, err)
		}
	}
	return len(p.faults) == before
}

func (p *parser) readResource(node *yaml.Node, mayBeList bool) {
	var resource struct {
		APIVersion string      `yaml:"apiVersion"`
		Kind       string      `yaml:"kind"`
		Spec       yaml.Node   `yaml:"spec"`
		Items      []yaml.Node `yaml:"items"`
	}
	switch {
	case !p.decodeInto(node, &resource, "kind", "apiVersion", "metadata", "spec", "status", "items"):
	case mayBeList && (resource.Kind == "List" || resource.Kind == kind+"List"):
		for _, item := range resource.Items {
			p.readResource(&item, false)
		}
	case resource.Kind != kind || resource.APIVersion != apiVersion:
		p.fault(node.Line, fmt.Errorf("this is kind %.100q of %.100q, and not a %s of %s", resource.Kind, resource.APIVersion, kind, apiVersion))
	case resource.Spec.IsZero():
		p.fault(node.Line, errors.New("the profile has no spec"))
	default:
		p.readSpec(&resource.Spec)
	}
}

func (p *parser) readSpec(node *yaml.Node) {
	var spec struct {
		Scale   *int        `yaml:"scale"`
		Entries []yaml.Node `yaml:"entries"`
	}
	if !p.decodeInto(node, &spec, "entries", "volume", "claimName", "nodeSelector", "scale") {
		return
	}
	profile := hoarding.Profile{Scale: *cmp.Or(spec.Scale, new(hoarding.FullScale))}
	if err := hoarding.CheckScale(profile.Scale); err != nil {
		p.fault(node.Line, err)
		return
	}
	if len(spec.Entries) == 0 {
		p.fault(node.Line, errors.New("the profile has no entries"))
	}
	for _, node := range spec.Entries {
		var e entry
		if !p.decodeInto(&node, &e, "path", "priority", "reach", "static", "include", "exclude") {
			continue
		}
		// As in the resource, any other absolute path starts at the volume's root.
		if strings.HasPrefix(e.Path, "/") {
			if inside, isInside := p.locate(e.Path); isInside {
				e.Path = inside
			}
		}
		priority := *cmp.Or(e.Priority, new(hoarding.DefaultPriority))
		err := hoarding.CheckPriority(priority)
		if err == nil {
			err = p.add(hoarding.Add, hoarding.Entry{
				Path: e.Path, Priority: profile.Scaled(priority), Reach: hoarding.Reach(e.Reach), Static: e.Static, Include: e.Include, Exclude: e.Exclude,
			})
		}
		if err != nil {
			p.fault(node.Line, err)
		}
	}
}

// WriteProfile writes complete entries as a HoardProfile for a volume, or as several
// if there are more than one can take.
func WriteProfile(w io.Writer, name, volume string, entries []hoarding.Entry) error {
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
		if all[i] = (entry{Path: e.Path, Reach: string(e.Reach), Static: e.Static, Include: e.Include, Exclude: e.Exclude}); e.Priority != hoarding.DefaultPriority {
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
