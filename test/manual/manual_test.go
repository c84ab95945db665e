package manual

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/google/go-cmp/cmp"
)

var repository = os.DirFS("../..")

var (
	fenced      = regexp.MustCompile("(?ms)^```.*?^```")
	code        = regexp.MustCompile("`([^`\n]*)`")
	link        = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`[^\pL\pN _-]`)
	// mention is a page of the manual, named from the repository's root.
	mention = regexp.MustCompile(`(?:^|[^\w/])(docs/[\w-]+\.md(?:#[\w-]+)?)`)
)

func read(t *testing.T, tree fs.FS, name string) string {
	t.Helper()
	text, err := fs.ReadFile(tree, name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// references returns the files that one names, from the root, each with any anchor.
func references(name, text string) (targets []string) {
	if path.Ext(name) == ".md" {
		prose := code.ReplaceAllString(fenced.ReplaceAllString(text, ""), "")
		for _, match := range link.FindAllStringSubmatch(prose, -1) {
			if target := match[1]; strings.HasPrefix(target, "#") {
				targets = append(targets, name+target)
			} else if !strings.Contains(target, "://") {
				targets = append(targets, path.Join(path.Dir(name), target))
			}
		}
	}
	if strings.Contains(text, "docs/") {
		for _, match := range mention.FindAllStringSubmatch(text, -1) {
			targets = append(targets, match[1])
		}
	}
	return targets
}

// exists reports whether a file is there, with a heading that GitHub gives the target's anchor.
func exists(tree fs.FS, target string) bool {
	name, anchor, anchored := strings.Cut(target, "#")
	if !anchored {
		_, err := fs.Stat(tree, name)
		return err == nil
	}
	text, err := fs.ReadFile(tree, name)
	headings := heading.FindAllStringSubmatch(fenced.ReplaceAllString(string(text), ""), -1)
	return err == nil && slices.ContainsFunc(headings, func(match []string) bool {
		return strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-") == anchor
	})
}

// brokenReferences returns "FILE: TARGET" for each reference that leads nowhere.
func brokenReferences(t *testing.T, tree fs.FS) (broken []string) {
	t.Helper()
	err := fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "bin", "dist", "test/manual"}, name):
			return fs.SkipDir
		case entry.Type().IsRegular():
			for _, target := range references(name, read(t, tree, name)) {
				if !exists(tree, target) {
					broken = append(broken, name+": "+target)
				}
			}
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return broken
}

func TestReferencesLeadSomewhere(t *testing.T) {
	for _, reference := range brokenReferences(t, repository) {
		t.Errorf("%s does not exist", reference)
	}
}

func TestBrokenReferencesAreFound(t *testing.T) {
	got := brokenReferences(t, fstest.MapFS{
		"docs/a.md": {Data: []byte("# `One`: it's here\n[a](#one-its-here) [b](../code.go) [c](https://example.com/c.md) `[d](d.md)`\n" +
			"```\n# comment\n[e](e.md)\n```\n[f](f.md) [g](a.md#comment) [h](#two)")},
		"code.go": {Data: []byte("// See docs/a.md, docs/gone.md and https://example.com/docs/other.md.")},
	})
	want := []string{"code.go: docs/gone.md", "docs/a.md: docs/f.md", "docs/a.md: docs/a.md#comment", "docs/a.md: docs/a.md#two"}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestArchitectureListsThePackages(t *testing.T) {
	page := read(t, repository, "docs/architecture.md")
	for _, dir := range []string{"internal", "cli/internal", "venus/internal", "vice/internal", "controllers/internal", "csi/internal"} {
		// The directory's row of the table, and those after it whose first cell is empty.
		rows := regexp.MustCompile("(?m)^\\| `" + dir + "/`" + `( \|.*\n(?:\| \|.*\n)*)`).FindStringSubmatch(page)
		if rows == nil {
			t.Fatalf("the table has no row for %s", dir)
		}
		var listed, present []string
		for _, match := range code.FindAllStringSubmatch(rows[1], -1) {
			listed = append(listed, match[1])
		}
		slices.Sort(listed)
		entries, err := fs.ReadDir(repository, dir)
		if err != nil {
			t.Fatal(err)
		}
		for _, entry := range entries {
			present = append(present, entry.Name())
		}
		if diff := cmp.Diff(present, listed); diff != "" {
			t.Errorf("packages of %s (-present +listed in docs/architecture.md):\n%s", dir, diff)
		}
	}
}
