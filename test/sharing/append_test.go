package sharing

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// wantLines checks that a log has head, and then the lines from 1 to count of each node, in order.
func wantLines(t *testing.T, log, head string, count int, nodes ...*rig.Node) {
	t.Helper()
	rest, hasHead := strings.CutPrefix(log, head)
	want(t, "the log has its old lines", hasHead, true)
	seen := map[string]int{}
	for line := range strings.Lines(rest) {
		node, _, _ := strings.Cut(line, " ")
		if seen[node]++; line != fmt.Sprintln(node, seen[node]) {
			t.Fatalf("line %d of node %s is %q", seen[node], node, line)
		}
	}
	want(t, "the nodes in the log", len(seen), len(nodes))
	for _, n := range nodes {
		want(t, "the lines of node "+n.Name, seen[n.Name], count)
	}
}

func TestAppendsAllLandInTheFile(t *testing.T) {
	t.Parallel()
	const lines = 100
	// The syncs send each node's lines in many pieces.
	scripts := map[string]string{
		"reopened":  `for i in $(seq $2); do echo $1 $i >>log; [ $((i % 10)) != 0 ] || sync log; done`,
		"kept open": `exec 7>>log; for i in $(seq $2); do echo $1 $i >&7; [ $((i % 10)) != 0 ] || sync log; done`,
	}
	for way, script := range scripts {
		for age, files := range map[string]rig.Files{"old": {"log": "head\n"}, "new": nil} {
			for link, prepare := range map[string]func(*rig.Node){"connected": func(*rig.Node) {}, "offline": (*rig.Node).Disconnect} {
				t.Run(way+", "+age+", "+link, func(t *testing.T) {
					t.Parallel()
					nodes := rig.NewSite(t).Nodes(3, files)
					var jobs []*rig.Job
					for _, n := range nodes {
						prepare(n)
					}
					for _, n := range nodes {
						jobs = append(jobs, n.Background(script, n.Name, fmt.Sprint(lines)))
					}
					for _, job := range jobs {
						rig.Check(t, job.Wait())
					}
					converge(t, nodes...)
					wantLines(t, nodes[0].Read("log"), files["log"], lines, nodes...)
				})
			}
		}
	}
}

func TestOpenLogsAreMergedAgainAndAgain(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	writers, reader := site.Nodes(2, nil), site.Node("reader")
	logs := map[*rig.Node]*os.File{}
	for _, n := range writers {
		n.Disconnect()
		logs[n] = n.Open("log", os.O_WRONLY|os.O_APPEND|os.O_CREATE)
		rig.Check(t, logs[n].Sync()) // so each node sends an empty file first
	}
	const rounds = 5
	for i := 1; i <= rounds; i++ {
		for _, n := range writers {
			if i == 1 {
				n.Reconnect()
				n.Sync()
			}
			_, err := fmt.Fprintln(logs[n], n.Name, i)
			rig.Check(t, err)
			n.Sync()
		}
		reader.Sync()
		wantLines(t, reader.Read("log"), "", i, writers...)
	}
	for _, log := range logs {
		rig.Check(t, log.Close())
	}
	converge(t, append(writers, reader)...)
	wantLines(t, writers[0].Read("log"), "", rounds, writers...)
}

func TestWhichOfflineWritesMergeAsAppends(t *testing.T) {
	t.Parallel()
	const conflict = ""
	cases := map[string]struct{ first, second, want string }{
		"lines":            {`echo B >>$f`, `echo A >>$f`, "old\nB\nA\n"},
		"equal":            {`echo X >>$f`, `echo X >>$f`, "old\nX\nX\n"},
		"pieces":           {`printf B >>$f; echo B >>$f`, `printf A >>$f; echo A >>$f`, "old\nBB\nAA\n"},
		"new-equal":        {`echo X >>$f`, `echo X >>$f`, "X\nX\n"},
		"new-private":      {`echo B >>$f`, `umask 077; echo A >>$f`, conflict},
		"new-written":      {`echo B >$f`, `echo A >>$f`, conflict},
		"new-written-here": {`echo B >>$f`, `echo A >$f`, conflict},
		"unfinished":       {`echo B >>$f`, `printf A >>$f`, conflict},
		"binary":           {`echo B >>$f`, `printf 'A\0\n' >>$f`, conflict},
		"rewritten-there":  {`printf 'old\nB\n' >$f`, `echo A >>$f`, conflict},
		"emptied-there":    {`: >$f`, `echo A >>$f`, conflict},
		"rewritten-here":   {`echo B >>$f`, `printf 'old\nA\n' >$f; echo A >>$f`, conflict},
		"extended-here":    {`echo B >>$f`, `echo A | dd of=$f bs=4 seek=1 conv=notrunc status=none; echo A >>$f`, conflict},
		"ruled.keep":       {`echo B >>$f`, `echo A >>$f`, conflict},
	}
	files := rig.Files{}
	for name := range cases {
		if !strings.HasPrefix(name, "new-") {
			files[name] = "old\n"
		}
	}
	a, b := rig.TwoNodes(t, files, "resolvers=*.keep:KeepBoth")
	a.Disconnect()
	for name, c := range cases {
		b.Shell("f=$1; "+c.first, name)
		a.Shell("f=$1; "+c.second, name)
	}
	rig.Converge(t, b, a)
	tree := a.Tree()
	for name, c := range cases {
		_, isKept := tree[name+".conflict-a-1"]
		want(t, name+" has a kept copy", isKept, c.want == conflict)
		if c.want != conflict {
			want(t, name, tree[name], c.want)
		}
	}
}

func TestAppendsAcrossACrash(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"log": "old\n", "edited": "old\n"})
	a.Disconnect()
	a.Append("log", "before\n")
	log, edited := a.Open("log", os.O_WRONLY|os.O_APPEND), a.Open("edited", os.O_WRONLY)
	_, err := edited.WriteAt([]byte("no append\n"), 4)
	rig.Check(t, err)
	a.KillVenus()
	_, err = log.WriteString("after\n")
	a.Append("edited", "after\n")
	rig.Check(t, errors.Join(err, log.Close(), edited.Close()))
	b.Append("log", "B\n")
	b.Append("edited", "B\n")
	rig.Converge(t, b, a)
	a.WantTree(rig.Files{"log": "old\nB\nbefore\nafter\n", "edited": "old\nB\n", "edited.conflict-a-1": "old\nno append\nafter\n"})
}
