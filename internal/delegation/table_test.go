package delegation

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/internal/tree"
)

var rightsByName = map[string]Rights{"all": All, "write": Write, "append": Append, "lock": Lock, "share": ShareLock}

// parseScopes reads words such as write:/d/f. The root is "/".
func parseScopes(words []string) (scopes []Scope) {
	for _, word := range words {
		rights, path, _ := strings.Cut(word, ":")
		scopes = append(scopes, Scope{Path(strings.TrimSuffix(path, "/")), rightsByName[rights]})
	}
	return scopes
}

// parseDelegation reads words such as 1 all:/d but share:/d/f.
func parseDelegation(words []string) Delegation {
	id, _ := strconv.ParseUint(words[0], 10, 64)
	scopes, except, _ := strings.Cut(strings.Join(words[1:], " "), "but")
	return Delegation{ID: id, Scopes: parseScopes(strings.Fields(scopes)), Except: parseScopes(strings.Fields(except))}
}

func formatScopes(scopes []Scope) (text string) {
	for _, scope := range scopes {
		for name, rights := range rightsByName {
			if rights == scope.Rights {
				text += fmt.Sprintf(" %s:%s", name, max(scope.Path, "/"))
			}
		}
	}
	return text
}

func formatOutgoing(m Outgoing) string {
	to := strings.TrimRight(string(m.To.Session[:]), "\x00")
	switch {
	case m.Welcome != nil && len(m.Welcome.Refused) == 0:
		return to + " welcome"
	case m.Welcome != nil:
		return fmt.Sprintf("%s refused %v", to, m.Welcome.Refused)
	case m.Grant != nil && len(m.Grant.Except) == 0:
		return fmt.Sprintf("%s gets %d%s", to, m.Grant.ID, formatScopes(m.Grant.Scopes))
	case m.Grant != nil:
		return fmt.Sprintf("%s gets %d%s but%s", to, m.Grant.ID, formatScopes(m.Grant.Scopes), formatScopes(m.Grant.Except))
	case m.Waiting != nil:
		return strings.TrimSpace(fmt.Sprintf("%s waits %d %s", to, m.Waiting.ID, m.Waiting.Node))
	case m.Recall != nil:
		return to + " recall" + formatScopes(m.Recall.Needs)
	default:
		return fmt.Sprintf("%s revoked %v", to, m.Revoked)
	}
}

// holderOf makes a and a' two sessions of the node a.
func holderOf(name string) Holder {
	var session tree.Session
	copy(session[:], name)
	return Holder{Node: strings.TrimRight(name, "'"), Session: session}
}

// player drives a table as Vice does: it advances it only after an event, or at the time that it has asked for.
type player struct {
	table     *Table
	now, next time.Time
}

func newPlayer(grace time.Duration) *player {
	now := time.Unix(1e9, 0)
	return &player{table: NewTable(now.Add(grace)), now: now}
}

func (p *player) advance() (said []string) {
	var send []Outgoing
	send, p.next = p.table.Advance(p.now)
	for _, m := range send {
		said = append(said, formatOutgoing(m))
	}
	return said
}

// play takes one step, and returns what the table says.
func (p *player) play(step string) (said []string) {
	words := strings.Fields(step)
	if words[0] == "after" {
		delay, _ := time.ParseDuration(words[1])
		end := p.now.Add(delay)
		for !p.next.IsZero() && !p.next.After(end) {
			p.now = p.next
			said = append(said, p.advance()...)
		}
		p.now = end
		return said
	}
	if err := p.event(holderOf(words[0]), words[1], words[2:]); err != nil {
		said = append(said, "error: "+err.Error())
	}
	return append(said, p.advance()...)
}

func (p *player) event(from Holder, verb string, words []string) error {
	hello := Hello{Node: from.Node, Session: from.Session, Attempt: 1}
	if verb != "hello" && verb != "reads" && p.table.find(from) == nil {
		_ = p.table.Open(p.now, hello, All) // a session's first Hello is not refused
		p.advance()
	}
	switch verb {
	case "hello":
		for claim := range strings.SplitSeq(strings.Join(words, " "), ",") {
			if claim != "" {
				hello.Held = append(hello.Held, parseDelegation(strings.Fields(claim)))
			}
		}
		return p.table.Open(p.now, hello, All)
	case "reads":
		hello.Held = []Delegation{parseDelegation(words)}
		return p.table.Open(p.now, hello, ShareLock)
	case "is-overtaken":
		hello.Attempt = 0
		return p.table.Open(p.now, hello, All)
	case "asks":
		asked := parseDelegation(words)
		return p.table.Receive(p.now, from, NodeMessage{Request: &Request{ID: asked.ID, Needs: asked.Scopes}})
	case "keeps":
		return p.table.Receive(p.now, from, NodeMessage{Keep: new(parseDelegation(words))})
	case "signs":
		return p.table.Receive(p.now, from, NodeMessage{})
	case "breaks":
		p.table.Break(p.now, from)
	case "leaves":
		p.table.Leave(from)
	}
	return nil
}

// runScript plays lines of the form "step -> message; message". A message that is said
// several times in a row is written once, with the count.
func runScript(t *testing.T, grace time.Duration, script string) {
	t.Helper()
	p := newPlayer(grace)
	for line := range strings.Lines(strings.TrimSpace(script)) {
		step, want, _ := strings.Cut(line, "->")
		var got []string
		for said := p.play(step); len(said) > 0; {
			text, repeats := said[0], 1
			for repeats < len(said) && said[repeats] == text {
				repeats++
			}
			if repeats > 1 {
				text += fmt.Sprintf(" x%d", repeats)
			}
			got, said = append(got, text), said[repeats:]
		}
		if strings.Join(got, "; ") != strings.TrimSpace(want) {
			t.Fatalf("%s\ngave: %s", strings.TrimSpace(line), strings.Join(got, "; "))
		}
	}
}

func runScripts(t *testing.T, scripts map[string]string) {
	t.Helper()
	for name, script := range scripts {
		t.Run(name, func(t *testing.T) { runScript(t, 0, script) })
	}
}

func TestTableWidens(t *testing.T) {
	runScripts(t, map[string]string{
		"the first writer gets the volume, and the second the rest of it": `
			a asks 1 write:/a/x/f -> a gets 1 all:/
			b asks 1 write:/b     -> a recall write:/b; b waits 1 a
			a keeps 1 all:/a      -> b gets 1 all:/ but all:/a`,
		"a node gets the widest directory that is its own": `
			a asks 1 write:/a/f     -> a gets 1 all:/
			a keeps 1 all:/a
			b asks 1 write:/b/x/y/f -> b gets 1 all:/b`,
		"shared rights are lent exactly": `
			a asks 1 append:/d/log -> a gets 1 append:/d/log
			b asks 1 append:/d/log share:/d/db -> b gets 1 append:/d/log share:/d/db
			c asks 1 write:/d/f    -> c gets 1 all:/d but append:/d/log share:/d/db`,
		"a writer does not get the locks of a reader": `
			a asks 1 share:/f -> a gets 1 share:/f
			b asks 1 write:/f -> b gets 1 all:/ but share:/f
			b asks 2 lock:/f  -> a recall lock:/f; b waits 2 a`,
		"nothing is lent beyond an exception": `
			a asks 1 write:/f   -> a gets 1 all:/
			a keeps 1 all:/ but all:/d append:/e
			b asks 1 write:/d/x/f -> b gets 1 all:/d
			b asks 2 append:/e/f  -> b gets 2 append:/e/f`,
		"no exception takes a need away": `
			a asks 1 write:/f   -> a gets 1 all:/
			a keeps 1 all:/d/e but all:/d/e/f
			b asks 1 write:/d/g write:/d/e/f -> b gets 1 all:/d/g all:/d/e/f`,
		"a contended directory is lent name by name, until it is quiet": `
			a asks 1 write:/d/1 -> a gets 1 all:/
			a keeps 1
			b asks 1 write:/d/2 -> b gets 1 all:/
			b keeps 1
			a asks 2 write:/d/3 -> a gets 2 all:/d/3
			b asks 2 write:/d/x/f -> b gets 2 all:/d/x
			after 2999ms
			a asks 3 write:/d/4 -> a gets 3 all:/d/4
			after 1ms
			a asks 4 write:/d/5 -> a gets 4 all:/d but all:/d/x`,
		"a contended parent stops the ascent": `
			a asks 1 write:/d/1 -> a gets 1 all:/
			a keeps 1
			b asks 1 write:/d/2 -> b gets 1 all:/
			b keeps 1
			a asks 2 write:/d/3 -> a gets 2 all:/d/3
			a asks 3 write:/d/3/x/f -> a gets 3 all:/d/3`,
		"what another node waits for is left out": `
			a asks 1 write:/a/f -> a gets 1 all:/
			a keeps 1 all:/a
			b asks 1 write:/a/f lock:/d/f -> a recall write:/a/f lock:/d/f; b waits 1 a
			c asks 1 write:/d/f   -> c gets 1 write:/d/f
			c asks 2 write:/d/x/f -> c gets 2 all:/d/x`,
	})
}

func TestTableQueuesAndRecalls(t *testing.T) {
	runScripts(t, map[string]string{
		"requests that conflict are granted in order": `
			a asks 1 lock:/f -> a gets 1 all:/
			b asks 1 lock:/f -> a recall lock:/f; b waits 1 a
			c asks 1 lock:/f -> a recall lock:/f; c waits 1 a
			a keeps 1        -> b gets 1 all:/f; b recall lock:/f
			b keeps 1        -> c gets 1 all:/f`,
		"readers do not overtake a writer": `
			a asks 1 share:/f -> a gets 1 share:/f
			b asks 1 lock:/f  -> a recall lock:/f; b waits 1 a
			c asks 1 share:/f -> c waits 1 b
			b breaks          -> c gets 1 share:/f`,
		"all needs are granted at once": `
			a asks 1 append:/f -> a gets 1 append:/f
			b asks 1 append:/g -> b gets 1 append:/g
			c asks 1 write:/f write:/g -> a recall write:/f write:/g; b recall write:/f write:/g; c waits 1 a
			a keeps 1
			after 250ms -> c waits 1 b
			b keeps 1   -> c gets 1 all:/`,
		"a node cannot keep more than it has": `
			a asks 1 share:/f -> a gets 1 share:/f
			a keeps 7 all:/
			b asks 1 write:/g -> b gets 1 all:/ but share:/f
			b keeps 1 all:/   -> b revoked [1]
			a keeps 1 lock:/f -> a revoked [1]`,
		"a number is not used twice": `
			a asks 1 share:/f -> a gets 1 share:/f
			a asks 1 share:/g -> error: the number 1 is in use`,
		"a goodbye frees everything": `
			a asks 1 write:/f -> a gets 1 all:/
			b asks 1 write:/f -> a recall write:/f; b waits 1 a
			a leaves          -> b gets 1 all:/`,
	})
}

func TestTableRevokesTheSilent(t *testing.T) {
	runScripts(t, map[string]string{
		"counted from the recall": `
			a asks 1 append:/g -> a gets 1 append:/g
			a asks 2 append:/f -> a gets 2 append:/f
			after 1h
			b asks 1 write:/f -> a recall write:/f; b waits 1 a
			after 1599ms      -> b waits 1 a x6
			after 1ms         -> a revoked [1 2]; b gets 1 all:/`,
		"counted from the last sign": `
			a asks 1 write:/f -> a gets 1 all:/
			b asks 1 write:/f -> a recall write:/f; b waits 1 a
			after 1s          -> b waits 1 a x4
			a signs
			after 1599ms      -> b waits 1 a x6
			after 1ms         -> a revoked [1]; b gets 1 all:/`,
		"not once the recall is answered": `
			a asks 1 write:/a/f -> a gets 1 all:/
			b asks 1 write:/b/f -> a recall write:/b/f; b waits 1 a
			a keeps 1 all:/a    -> b gets 1 all:/b
			after 1h`,
		"counted from the end of the stream": `
			a asks 1 write:/f -> a gets 1 all:/
			a breaks
			after 1500ms
			b asks 1 write:/f -> b waits 1 a
			after 100ms       -> b gets 1 all:/
			a hello 1 all:/   -> a refused [1]`,
	})
}

func TestTableKeepsSessions(t *testing.T) {
	runScripts(t, map[string]string{
		"a new stream gets the recalls again": `
			a asks 1 write:/f -> a gets 1 all:/
			b asks 1 write:/f -> a recall write:/f; b waits 1 a
			a breaks
			a hello 1 all:/   -> a welcome; a recall write:/f`,
		"what is not claimed is returned, and what is not on record is refused": `
			a asks 1 append:/f -> a gets 1 append:/f
			a asks 2 append:/g -> a gets 2 append:/g
			b asks 1 write:/f write:/g -> a recall write:/f write:/g; b waits 1 a
			a hello 2 all:/g, 3 all:/h -> a refused [2 3]; b gets 1 all:/`,
		"a hello ends the requests of the earlier stream": `
			a asks 1 write:/f -> a gets 1 all:/
			b asks 1 write:/f -> a recall write:/f; b waits 1 a
			b hello           -> b welcome
			a keeps 1`,
		"an overtaken hello changes nothing": `
			a asks 1 write:/f -> a gets 1 all:/
			a is-overtaken    -> error: the node has opened a later stream
			b asks 1 write:/f -> a recall write:/f; b waits 1 a`,
		"a restart drops the session that has no stream": `
			a asks 1 write:/f  -> a gets 1 all:/
			a' asks 1 write:/f -> a recall write:/f; a' waits 1 a
			a breaks
			a'' hello          -> a'' welcome; a' gets 1 all:/`,
		"a session without a stream is forgotten": `
			a asks 1 write:/f -> a gets 1 all:/
			a breaks
			after 59s
			a hello 1 all:/   -> a welcome
			a breaks
			after 1m
			a hello 1 all:/   -> a refused [1]`,
		"a node that may only read gets only shared locks": `
			a asks 1 write:/f  -> a gets 1 all:/
			a reads 1 all:/    -> a refused [1]
			a asks 2 append:/f -> a revoked [2]
			a asks 3 share:/f lock:/g -> a revoked [3]
			a asks 4 share:/f  -> a gets 4 share:/f`,
	})
}

func TestTableTakesClaimsDuringGrace(t *testing.T) {
	runScript(t, Grace, `
		c asks 1 write:/c/f -> c waits 1
		a hello 1 all:/ but all:/b all:/c -> a welcome
		b hello 1 all:/b, 2 all:/a        -> b refused [2]
		after 1499ms        -> c waits 1 x5
		after 1ms           -> c gets 1 all:/c
		c keeps 1
		d hello 1 all:/c    -> d refused [1]`)
}

func TestTableKeepsItsLimits(t *testing.T) {
	ask := func(p *player, node string, id int, need string) string {
		return strings.Join(p.play(fmt.Sprintf("%s asks %d %s", node, id, need)), "; ")
	}
	p := newPlayer(0)
	for id := range MaxDelegations {
		if id == MaxExceptions {
			ask(p, "b", 1, "write:/d/f")
			if held := p.table.find(holderOf("b")).held; len(held[0].Except) != MaxExceptions {
				t.Errorf("the directory should be lent with all %d exceptions, not %d", MaxExceptions, len(held[0].Except))
			}
			p.play("b keeps 1")
		}
		ask(p, "a", id, fmt.Sprint("share:/d/", id))
	}
	for _, test := range []struct{ node, need, want string }{
		{"a", "share:/d/f", "a revoked [1000]"},
		{"b", "write:/d/f", "b gets 1000 all:/d/f"},
		{"c", "share:/" + strings.Repeat("x", maxBytes), "c revoked [1000]"},
	} {
		if got := ask(p, test.node, 1000, test.need); got != test.want {
			t.Errorf("got %.100q; want %q", got, test.want)
		}
	}

	for i := range 3 * maxDirectories {
		p.table.contention.note(p.now, holderOf("a"), parseScopes([]string{fmt.Sprintf("write:/%d/f", i)}))
	}
	if size := len(p.table.contention.byHash); size > maxDirectories {
		t.Errorf("the askers of %d directories are remembered", size)
	}

	for i := range maxSessions + 1 {
		err := p.table.Open(p.now, Hello{Node: "many", Session: tree.Session{1, byte(i)}}, All)
		if (err != nil) != (i == maxSessions) {
			t.Fatalf("session %d of one node: %v", i, err)
		}
	}
}

func TestValidateRefusesMalformedMessages(t *testing.T) {
	request := func(needs ...Scope) NodeMessage { return NodeMessage{Request: &Request{Needs: needs}} }
	session := tree.Session{1}
	for name, m := range map[string]NodeMessage{
		"two things":      {Keep: &Delegation{}, Hello: &Hello{Session: session}},
		"no session":      {Hello: &Hello{Node: "a"}},
		"a bad name":      {Hello: &Hello{Node: "a\n", Session: session}},
		"a double claim":  {Hello: &Hello{Session: session, Held: make([]Delegation, 2)}},
		"a bad claim":     {Hello: &Hello{Session: session, Held: []Delegation{{Scopes: []Scope{{}}}}}},
		"a bad exception": {Keep: &Delegation{Except: []Scope{{}}}},
		"no needs":        request(),
		"too many needs":  request(slices.Repeat([]Scope{{"", All}}, MaxNeeds+1)...),
		"a relative path": request(Scope{"f", All}),
		"a final slash":   request(Scope{"/", All}),
		"an empty name":   request(Scope{"/d//f", All}),
		"unknown rights":  request(Scope{"/f", All + 1}),
		"half of a right": request(Scope{"/f", change}),
	} {
		if m.Validate() == nil {
			t.Errorf("a message with %s is valid", name)
		}
	}
}

// BenchmarkGrant measures a grant and its return among 1,000 sessions with three delegations each.
func BenchmarkGrant(b *testing.B) {
	p := newPlayer(Grace)
	for i := range 1000 {
		p.play(fmt.Sprintf("n%d hello 1 all:/home/n%[1]d, 2 all:/tmp/n%[1]d, 3 append:/log", i))
	}
	p.play("after 2s")
	for b.Loop() {
		p.play("n999 asks 4 write:/scratch/n999/out/f")
		p.play("n999 keeps 4")
	}
}
