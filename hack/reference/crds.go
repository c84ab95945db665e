package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	apiextensions "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"sigs.k8s.io/yaml"
)

type (
	crd    = apiextensions.CustomResourceDefinition
	schema = apiextensions.JSONSchemaProps
)

// standardTypes has the fields whose types Kubernetes documents, so that these are not expanded.
var standardTypes = map[string]string{"conditions": "list of Condition", "tolerations": "list of Toleration"}

func readCRDs(dir string) ([]crd, error) {
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	crds := make([]crd, len(files))
	for i, file := range files {
		text, err := os.ReadFile(filepath.Join(dir, file.Name()))
		if err != nil {
			return nil, err
		}
		if err := yaml.UnmarshalStrict(text, &crds[i]); err != nil {
			return nil, fmt.Errorf("%s: %w", file.Name(), err)
		}
	}
	return crds, nil
}

func crdsPage(crds []crd) string {
	p := newPage("Resources", "the comments in api/")
	var index [][]string
	for _, c := range crds {
		names := c.Spec.Names
		index = append(index, []string{linkTo(names.Kind), string(c.Spec.Scope), literal(strings.Join(names.ShortNames, ", "))})
	}
	p.table([]string{"kind", "scope", "short name"}, index)
	for _, c := range crds {
		p.addf("## %s", c.Spec.Names.Kind)
		for _, version := range c.Spec.Versions {
			root := version.Schema.OpenAPIV3Schema
			p.addf("`apiVersion: %s/%s`", c.Spec.Group, version.Name)
			p.prose(root.Description)
			for _, part := range []string{"spec", "status"} {
				p.table([]string{literal(part), "type", "default", "meaning"}, fields("", root.Properties[part]))
			}
		}
	}
	return p.String()
}

// fields returns a row for each field of an object, followed by those of its own fields.
func fields(prefix string, object schema) (rows [][]string) {
	for _, name := range slices.Sorted(maps.Keys(object.Properties)) {
		field := object.Properties[name]
		fallback := ""
		if slices.Contains(object.Required, name) {
			fallback = "required"
		} else if field.Default != nil && field.Type != "object" {
			fallback = jsonLiteral(*field.Default)
		}
		kind, standard := standardTypes[name]
		if !standard {
			kind = typeOf(field)
		}
		rows = append(rows, []string{literal(prefix + name), kind, fallback, escape(field.Description)})
		switch {
		case standard:
		case field.Items != nil:
			rows = append(rows, fields(prefix+name+"[].", *field.Items.Schema)...)
		default:
			rows = append(rows, fields(prefix+name+".", field)...)
		}
	}
	return rows
}

func typeOf(s schema) string {
	switch {
	case len(s.Enum) > 0:
		values := make([]string, len(s.Enum))
		for i, value := range s.Enum {
			values[i] = jsonLiteral(value)
		}
		return strings.Join(values, ", ")
	case s.XIntOrString:
		return "quantity"
	case s.Format == "date-time":
		return "time"
	case s.Items != nil && s.MaxItems != nil:
		return fmt.Sprintf("list of %s, at most %d", typeOf(*s.Items.Schema), *s.MaxItems)
	case s.Items != nil:
		return "list of " + typeOf(*s.Items.Schema)
	case s.AdditionalProperties != nil:
		return "map of " + typeOf(*s.AdditionalProperties.Schema)
	case s.Minimum != nil && s.Maximum != nil:
		return fmt.Sprintf("%.0f to %.0f", *s.Minimum, *s.Maximum)
	}
	return s.Type
}

func jsonLiteral(value apiextensions.JSON) string {
	return literal(strings.Trim(string(value.Raw), `"`))
}
