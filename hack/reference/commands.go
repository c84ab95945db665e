package main

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// A flag that this many commands have, with the same words, is described only once.
const commonFrom = 5

// flag is a row of a table of flags, in Markdown.
type flag struct{ name, fallback, usage string }

var flagHeader = []string{"flag", "default", "meaning"}

func (f flag) cells() []string { return []string{f.name, f.fallback, f.usage} }

func commandsPage(programs []*cobra.Command) string {
	var commands []*cobra.Command
	for _, program := range programs {
		commands = append(commands, withDescendants(program)...)
	}
	common := commonFlags(commands)

	p := newPage("Commands", "the commands' help texts")
	p.addf("`--help` prints the same for any one command. These flags are common to many:")
	var rows [][]string
	for _, f := range common {
		rows = append(rows, f.cells())
	}
	p.table(flagHeader, rows)
	for _, cmd := range commands {
		describeCommand(p, cmd, common)
	}
	return p.String()
}

func describeCommand(p *page, cmd *cobra.Command, common []flag) {
	level := "##"
	if cmd.HasParent() {
		level = "###"
	}
	p.addf("%s %s", level, cmd.CommandPath())
	if usage := strings.TrimSuffix(cmd.UseLine(), " [flags]"); cmd.HasParent() && usage != cmd.CommandPath() {
		p.code(usage)
	}
	p.prose(cmp.Or(cmd.Long, cmd.Short+"."))
	p.prose(cmd.Example)
	if !cmd.HasParent() {
		var index [][]string
		for _, child := range children(cmd) {
			index = append(index, []string{linkTo(child.CommandPath()), escape(child.Short)})
		}
		p.table([]string{"command", "purpose"}, index)
	}

	var (
		own    [][]string
		shared []string
	)
	for _, f := range flagsOf(cmd) {
		if slices.Contains(common, f) {
			shared = append(shared, f.name)
		} else {
			own = append(own, f.cells())
		}
	}
	p.table(flagHeader, own)
	if len(shared) > 0 {
		p.addf("Common flags: %s.", strings.Join(shared, ", "))
	}
}

func children(cmd *cobra.Command) []*cobra.Command {
	return slices.DeleteFunc(slices.Clone(cmd.Commands()), func(child *cobra.Command) bool { return !child.IsAvailableCommand() })
}

func withDescendants(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, child := range children(cmd) {
		all = append(all, withDescendants(child)...)
	}
	return all
}

func commonFlags(commands []*cobra.Command) []flag {
	uses := map[flag]int{}
	for _, cmd := range commands {
		for _, f := range flagsOf(cmd) {
			uses[f]++
		}
	}
	maps.DeleteFunc(uses, func(_ flag, n int) bool { return n < commonFrom })
	return slices.SortedFunc(maps.Keys(uses), func(a, b flag) int { return slices.Compare(a.cells(), b.cells()) })
}

// flagsOf returns the flags that cmd itself declares.
func flagsOf(cmd *cobra.Command) (flags []flag) {
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		value, usage := pflag.UnquoteUsage(f)
		name := strings.TrimSpace("--" + f.Name + " " + value)
		if f.Shorthand != "" {
			name = "-" + f.Shorthand + ", " + name
		}
		fallback := f.DefValue
		if slices.Contains([]string{"false", "0", "0s", "[]"}, fallback) {
			fallback = ""
		}
		flags = append(flags, flag{literal(name), literal(fallback), escape(usage)})
	})
	return flags
}
