package sharing

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestOneNodeWinsARace(t *testing.T) {
	t.Parallel()
	const rounds = 20
	// Each call leaves its node's name at "d/"+name, or in the name of what it has moved.
	races := map[string]struct {
		call func(n *rig.Node, name string) error
		lost error
		left func(name, winner string) (path, contents string)
	}{
		"mkdir": {
			func(n *rig.Node, name string) error {
				if err := os.Mkdir(n.Path("d/"+name), 0o755); err != nil {
					return err
				}
				return write(n.Path("d/"+name+"/owner"), os.O_CREATE, n.Name)
			},
			syscall.EEXIST, func(name, winner string) (string, string) { return "d/" + name + "/owner", winner },
		},
		"O_EXCL": {
			func(n *rig.Node, name string) error { return write(n.Path("d/"+name), os.O_CREATE|os.O_EXCL, n.Name) },
			syscall.EEXIST, func(name, winner string) (string, string) { return "d/" + name, winner },
		},
		"link": {
			func(n *rig.Node, name string) error { return os.Link(n.Path("d/"+n.Name), n.Path("d/"+name)) },
			syscall.EEXIST, func(name, winner string) (string, string) { return "d/" + name, winner },
		},
		"symlink": {
			func(n *rig.Node, name string) error { return os.Symlink(n.Name, n.Path("d/"+name)) },
			syscall.EEXIST, func(name, winner string) (string, string) { return "d/" + name, "-> " + winner },
		},
		"rename": {
			func(n *rig.Node, name string) error { return os.Rename(n.Path("jobs/"+name), n.Path("d/"+name+n.Name)) },
			syscall.ENOENT, func(name, winner string) (string, string) { return "d/" + name + winner, "job" },
		},
	}
	for kind, race := range races {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			files := rig.Files{"d/a": "a", "d/b": "b", "jobs/stays": ""}
			for round := range rounds {
				files[fmt.Sprint("jobs/", round)] = "job"
			}
			nodes := rig.NewSite(t).Nodes(2, files)
			for round := range rounds {
				name := fmt.Sprint(round)
				errs := together(nodes, func(n *rig.Node) error { return race.call(n, name) })
				winner := slices.Index(errs, nil)
				if winner < 0 || errs[1-winner] == nil {
					t.Fatalf("in round %d the calls gave %v, want one winner", round, errs)
				}
				wantError(t, "the loser", errs[1-winner], race.lost)
				path, contents := race.left(name, nodes[winner].Name)
				if files[path] = contents; kind == "rename" {
					delete(files, "jobs/"+name)
				}
			}
			converge(t, nodes...)
			nodes[0].WantTree(files)
		})
	}
}

// The kernel repeats a call only once after ESTALE.
func TestCreateOpensAFileThatAnotherNodeHasJustMovedThere(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"first": "1\n", "second": "2\n"})
	for name, flag := range map[string]int{"first": os.O_APPEND, "second": os.O_TRUNC} {
		b.Rename(name, name+".moved")
		rig.Check(t, write(a.Path(name+".moved"), os.O_CREATE|flag, "from a\n"))
	}
	converge(t, a, b)
	b.WantTree(rig.Files{"first.moved": "1\nfrom a\n", "second.moved": "from a\n"})
}

func TestDirectoryMovesBackAfterACallHasFailedInIt(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"d/": "", "e/f": "old"})
	for name, call := range map[string]func() error{
		"create": func() error { return write(a.Path("e/new"), os.O_CREATE, "") },
		"chmod":  func() error { return os.Chmod(a.Path("e/f"), 0o600) },
	} {
		a.WantTree(rig.Files{"d/": "", "e/f": "old"})
		b.Rename("e", "d/e")
		wantError(t, name+" at the old path", call(), syscall.ENOENT)
		wantError(t, "moving it back after "+name, syscall.Rename(a.Path("d/e"), a.Path("e")), nil)
		converge(t, a, b)
	}
}
