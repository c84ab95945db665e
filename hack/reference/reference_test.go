package main

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/spf13/cobra"
	"sigs.k8s.io/yaml"
)

// wantBlocks checks that a page has each of the texts as whole blocks. They have ' for `.
func wantBlocks(t *testing.T, page string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if text = strings.ReplaceAll(text, "'", "`"); !strings.Contains(page+"\n", "\n\n"+text+"\n\n") {
			t.Errorf("the page lacks\n%s\n\nIt is\n%s", text, page)
		}
	}
}

func TestCommandsPage(t *testing.T) {
	root := &cobra.Command{Use: "tool", Short: "Do things"}
	add := func(cmd *cobra.Command) *cobra.Command {
		cmd.Run = func(*cobra.Command, []string) {}
		cmd.Flags().Bool("quiet", false, "say nothing")
		root.AddCommand(cmd)
		return cmd
	}
	for _, name := range []string{"a", "b", "c", "d"} {
		add(&cobra.Command{Use: name, Short: "Be " + name})
	}
	add(&cobra.Command{Use: "secret", Hidden: true})
	get := add(&cobra.Command{Use: "get NAME", Short: "Get one", Long: "Get * or `*`.\n\n  a  first\n  b  second\n\n  - item"})
	get.Flags().StringP("side", "s", "left", "the `side`: left|right")
	get.Flags().Int("secret", 0, "")
	get.Flag("secret").Hidden = true

	page := commandsPage([]*cobra.Command{root})
	wantBlocks(t, page,
		"| flag | default | meaning |\n| --- | --- | --- |\n| '--quiet' | | say nothing |\n\n## tool",
		"### tool a\n\nBe a.\n\nCommon flags: '--quiet'.",
		"### tool get\n\n'''\ntool get NAME\n'''\n\nGet \\* or '*'.\n\n'''\n  a  first\n  b  second\n'''\n\n  - item",
		"| flag | default | meaning |\n| --- | --- | --- |\n| '-s, --side side' | 'left' | the side: left\\|right |",
	)
	if !strings.Contains(page, "| [tool get](#tool-get) | Get one |") || strings.Contains(page, "secret") {
		t.Errorf("the page must have an index, and nothing that is hidden:\n%s", page)
	}
}

func TestFields(t *testing.T) {
	var spec schema
	if err := yaml.UnmarshalStrict([]byte(`
required: [rules]
properties:
  conditions: {type: array, items: {properties: {reason: {type: string}}}}
  disk:
    type: object
    default: {}
    properties:
      size: {x-kubernetes-int-or-string: true, default: 1Gi}
      labels: {type: object, additionalProperties: {type: string}}
  rules:
    type: array
    maxItems: 4
    description: Such as *.log
    items:
      type: object
      properties:
        mode: {type: string, enum: [Fail, Wait], default: Fail}
        rank: {type: integer, minimum: 1, maximum: 1000000}
`), &spec); err != nil {
		t.Fatal(err)
	}
	want := [][]string{
		{"`conditions`", "list of Condition", "", ""},
		{"`disk`", "object", "", ""},
		{"`disk.labels`", "map of string", "", ""},
		{"`disk.size`", "quantity", "`1Gi`", ""},
		{"`rules`", "list of object, at most 4", "required", `Such as \*.log`},
		{"`rules[].mode`", "`Fail`, `Wait`", "`Fail`", ""},
		{"`rules[].rank`", "1 to 1000000", "", ""},
	}
	if diff := cmp.Diff(want, fields("", spec)); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}
