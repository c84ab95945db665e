package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/kubecoda/kubecoda/cli/conflicts"
	"github.com/kubecoda/kubecoda/internal/control"
)

// story does real work and prints what it finds. After a failure it does nothing.
type story struct {
	ctx   context.Context
	out   io.Writer
	stage *stage
	err   error
}

func (s *story) tell() error {
	s.say("Two nodes, shore and ship, have mounted one volume, in %s.", s.stage.dir)

	s.say("\n1. What one node writes, the other sees.")
	s.write("shore", "prices.txt", "tea 3\n", os.O_TRUNC)
	s.write("shore", "events.log", "loaded\n", os.O_TRUNC)
	s.await("the ship to see the files", func() bool { return strings.Count(s.tree("ship"), `\n`) == 2 })
	s.show("ship")

	s.say("\n2. The ship's uplink fails.")
	s.stage.uplink.cut()
	s.await("the ship to notice", func() bool { return s.status("ship").State == control.Disconnected })
	s.report("ship")

	s.say("\n3. The ship goes on working. So does the shore, on some of the same files.")
	s.write("ship", "catch/monday.csv", "cod,40\n", os.O_TRUNC)
	s.write("ship", "events.log", "at sea\n", os.O_APPEND)
	s.write("ship", "prices.txt", "tea 5\n", os.O_TRUNC)
	s.write("shore", "events.log", "invoiced\n", os.O_APPEND)
	s.write("shore", "prices.txt", "tea 4\n", os.O_TRUNC)
	s.sync("shore")
	s.show("ship")
	s.report("ship")

	s.say("\n4. The uplink returns. Nobody types a command.")
	s.stage.uplink.mend()
	s.await("the ship to reintegrate", func() bool {
		status := s.status("ship")
		return status.State == control.Connected && status.PendingRecords == 0
	})
	s.report("ship")
	s.await("the nodes to agree", func() bool { return s.tree("ship") == s.tree("shore") })

	s.say("\n5. Both nodes have the same tree, and nothing is lost: the log is merged, and both prices are kept.")
	s.show("ship")
	s.show("shore")
	for _, c := range ask(s, "shore", control.ListConflicts) {
		summary := conflicts.Summarize(c)
		s.say("   conflict at %s: %s", summary.Path, summary.What)
	}
	return s.err
}

func (s *story) say(format string, args ...any) {
	if s.err == nil {
		_, s.err = fmt.Fprintf(s.out, format+"\n", args...)
	}
}

func (s *story) write(node, name, text string, flag int) {
	path := filepath.Join(s.stage.dir, node, name)
	if s.err == nil {
		s.err = os.MkdirAll(filepath.Dir(path), 0o755)
	}
	if s.err != nil {
		return
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|flag, 0o644)
	if s.err = err; err == nil {
		_, err = file.WriteString(text)
		s.err = errors.Join(err, file.Close())
	}
	redirection := ">"
	if flag == os.O_APPEND {
		redirection = ">>"
	}
	s.say("   %s$ echo %s %s %s", node, strings.TrimSpace(text), redirection, name)
}

// tree returns a line for each file of a node.
func (s *story) tree(node string) string {
	var lines strings.Builder
	files := os.DirFS(filepath.Join(s.stage.dir, node))
	if s.err == nil {
		s.err = fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			text, err := fs.ReadFile(files, name)
			fmt.Fprintf(&lines, "\n     %-28s %q", name, text)
			return err
		})
	}
	return lines.String()
}

func (s *story) show(node string) { s.say("   %s has:%s", node, s.tree(node)) }

func ask[Answer any](s *story, node string, call control.Call[control.None, Answer]) (answer Answer) {
	var venus *control.Client
	if s.err == nil {
		venus, s.err = control.Dial(filepath.Join(s.stage.dir, node))
	}
	if s.err == nil {
		answer, s.err = call.Do(s.ctx, venus, control.None{})
	}
	return answer
}

func (s *story) sync(node string) { ask(s, node, control.Sync) }

func (s *story) status(node string) control.Status { return ask(s, node, control.GetStatus) }

func (s *story) report(node string) {
	status := s.status(node)
	s.say("   %s is %s, with %d records unsent", node, status.State, status.PendingRecords)
}

func (s *story) await(what string, done func() bool) {
	timeout := time.After(30 * time.Second)
	for s.err == nil && !done() {
		select {
		case <-time.After(20 * time.Millisecond):
		case <-timeout:
			s.err = fmt.Errorf("gave up waiting for %s", what)
		case <-s.ctx.Done():
			s.err = s.ctx.Err()
		}
	}
}
