package saves

import (
	"fmt"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/tree"
)

func nameOf(name string) tree.Link { return tree.Link{Dir: tree.Root, Name: name} }

func TestBackupsAreToldByTheirNames(t *testing.T) {
	for to, is := range map[string]bool{
		"f.txt~": true, "f.txt.bak": true, ".f.txt.old": true, "f.txt.~1~": true, "f.BAK": true, "f.txte": true, "#f.txt#": true,
		"g.txt": false, "f.md": false, "conf.txt": false, "f.txt.1": false, "f.txt-20260101": false, "f.2026-01-01T10.txt": false,
	} {
		if isBackup(nameOf("f.txt"), nameOf(to)) != is {
			t.Errorf("%s is a backup of f.txt: %v", to, !is)
		}
	}
}

// recordsOf returns the records of shell-like calls, and a label for each file: the
// name that it had before them, or that it was created with and a plus sign.
func recordsOf(calls string) (records []tree.Record, labels map[tree.ID]string) {
	mint, labels := tree.NewMint(), map[tree.ID]string{}
	files := map[string]tree.ID{"f": mint.Next(), "g": mint.Next()}
	for name, id := range files {
		labels[id] = name
	}
	for call := range strings.SplitSeq(calls, "; ") {
		words := strings.Fields(call)
		name := words[1]
		r := tree.Record{ID: mint.Next(), Kind: tree.File, Object: files[name]}
		switch words[0] {
		case "touch", "write":
			if r.Object.IsZero() {
				r.Object = mint.Next()
				files[name], labels[r.Object] = r.Object, name+"+"
				records = append(records, tree.Record{ID: mint.Next(), Op: tree.OpCreate, Kind: tree.File, Object: r.Object, To: nameOf(name)})
			}
			if r.Op = tree.OpStore; words[0] == "write" {
				r.Content = content.Ref{Size: 1, Hash: content.Hash{1}}
			}
		case "rm":
			r.Op, r.From, r.Last = tree.OpRemove, nameOf(name), true
			delete(files, name)
		case "mv":
			r.Op, r.From, r.To, r.Replaced = tree.OpRename, nameOf(name), nameOf(words[2]), files[words[2]]
			r.Last, files[words[2]] = !r.Replaced.IsZero(), r.Object
			delete(files, name)
		}
		records = append(records, r)
	}
	return records, labels
}

func TestFind(t *testing.T) {
	for calls, want := range map[string]string{
		"write t; mv t f":                                  "f>t+@f",
		"mv g f":                                           "f>g@f",
		"rm f; write f":                                    "f>f+@f",
		"mv f f~; write f":                                 "f>f+@f",
		"mv f x; write f; rm x":                            "f>f+@f",
		"write t; mv t f; mv f h":                          "f>t+@h",
		"mv f h; write t; mv t h":                          "f>t+@h",
		"write t; mv t f; write u; mv u f":                 "f>u+@f t+>u+@f",
		"mv g f~; rm f~; mv f f~; write f":                 "f>f+@f",
		"write t; mv f f.1; mv t f":                        "f>t+@f",
		"touch t; mv f f.1; mv t f":                        "",
		"mv f f.1; write f; mv f.1 f.2; mv f f.1; write f": "",
		"mv f f~":                              "f>@",
		"mv f h; write f":                      "",
		"mv f f.1; write f":                    "",
		"mv f f.1; write f; rm f.1":            "",
		"mv f f.old; touch f":                  "",
		"mv f f~; write f; write f~":           "",
		"mv f t; mv g f; mv t g":               "",
		"write t; mv t f; rm f":                "",
		"mv f a; write f; mv f b; rm a":        "",
		"write t; mv t a; write t; mv t t.bak": "",
	} {
		records, labels := recordsOf(calls)
		var found []string
		for _, s := range Find(records, func(tree.Link) tree.Object { return tree.Object{} }) {
			found = append(found, fmt.Sprintf("%s>%s@%s", labels[s.Old], labels[s.Latest], s.LatestName.Name))
		}
		if got := strings.Join(found, " "); got != want {
			t.Errorf("%s: found %q, want %q", calls, got, want)
		}
	}
}
