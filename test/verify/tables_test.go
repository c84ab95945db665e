package verify

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/kubecoda/kubecoda/internal/delegation"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// numbered gives equal values one number, so that a state which has them can be compared.
type numbered[T any] struct {
	values  []T
	numbers map[string]rune
}

func (n *numbered[T]) number(value T) rune {
	return n.numberAs(fingerprint(value, time.Time{}), value)
}

func (n *numbered[T]) numberAs(key string, value T) rune {
	if n.numbers == nil {
		n.numbers = map[string]rune{}
	}
	number, isKnown := n.numbers[key]
	if !isKnown {
		number = rune(len(n.values))
		n.values, n.numbers[key] = append(n.values, value), number
	}
	return number
}

// longAgo is an age beyond which the model does not tell times apart. The table does only to
// forget a session after a minute, which no run lasts.
const longAgo = 2 * delegation.Silence

// fingerprint describes all that value has, unexported fields too, with times relative to now.
func fingerprint(value any, now time.Time) string {
	p := printer{now: now, seen: map[uintptr]int{}}
	p.print(reflect.ValueOf(value))
	return p.String()
}

type printer struct {
	strings.Builder
	now  time.Time
	seen map[uintptr]int
}

func (p *printer) print(v reflect.Value) {
	p.WriteByte('(')
	defer p.WriteByte(')')
	switch v.Kind() {
	case reflect.Pointer:
		if order, isSeen := p.seen[v.Pointer()]; isSeen || v.IsNil() {
			fmt.Fprint(p, order)
			return
		}
		p.seen[v.Pointer()] = len(p.seen) + 1
		p.print(v.Elem())
	case reflect.Slice:
		for _, element := range v.Seq2() {
			p.print(element)
		}
	case reflect.Map:
		var entries []string
		for key, element := range v.Seq2() {
			entries = append(entries, fmt.Sprint(key, fingerprint(element.Interface(), p.now)))
		}
		slices.Sort(entries)
		fmt.Fprint(p, entries)
	case reflect.Struct:
		p.printStruct(v)
	default:
		fmt.Fprint(p, v)
	}
}

func (p *printer) printStruct(v reflect.Value) {
	if at, isTime := reflect.TypeAssert[time.Time](v); isTime {
		fmt.Fprint(p, min(p.now.Sub(at), longAgo))
		return
	}
	// Unexported fields can be read in full only by their addresses.
	addressable := reflect.New(v.Type()).Elem()
	addressable.Set(v)
	for i := range v.NumField() {
		field := addressable.Field(i)
		p.print(reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem())
	}
}

// tableEvent is something that happens to the leader's table.
type tableEvent struct {
	kind tableEventKind
	node int
	// message is the number of the node's message.
	message rune
}

type tableEventKind uint8

const (
	receives tableEventKind = iota
	seesBreak
	// waits lets Silence pass, which is longer than Grace too.
	waits
)

// tables runs the production table. It knows each state of that by a number, and gets
// there again by repeating the events that first led to it.
type tables struct {
	histories numbered[tableHistory]
	outcomes  map[tableMove]tableOutcome
	fromNodes numbered[delegation.NodeMessage]
}

type tableHistory struct {
	grace  time.Duration
	events []tableEvent
}

type tableMove struct {
	from  rune
	event tableEvent
}

type tableOutcome struct {
	to        rune
	sent      []delegation.Outgoing
	isRefused bool
}

func holderOf(node int) delegation.Holder {
	return delegation.Holder{Node: fmt.Sprint(node), Session: tree.Session{byte(1 + node)}}
}

func nodeOf(holder delegation.Holder) int { return int(holder.Session[0]) - 1 }

func (t *tables) empty(grace time.Duration) rune { return t.run(tableHistory{grace: grace}).to }

func (t *tables) after(from rune, event tableEvent) tableOutcome {
	move := tableMove{from, event}
	outcome, isKnown := t.outcomes[move]
	if !isKnown {
		history := t.histories.values[from]
		history.events = append(slices.Clip(history.events), event)
		outcome = t.run(history)
		t.outcomes[move] = outcome
	}
	return outcome
}

// run returns the outcome of a history's last event.
func (t *tables) run(history tableHistory) (outcome tableOutcome) {
	now := time.Unix(1e9, 0)
	var graceEnds time.Time
	if history.grace > 0 {
		graceEnds = now.Add(history.grace)
	}
	table := delegation.NewTable(graceEnds)
	for _, event := range history.events {
		var err error
		switch event.kind {
		case receives:
			if m := t.fromNodes.values[event.message]; m.Hello != nil {
				err = table.Open(now, *m.Hello, delegation.All)
			} else {
				err = table.Receive(now, holderOf(event.node), m)
			}
		case seesBreak:
			table.Break(now, holderOf(event.node))
		case waits:
			now = now.Add(delegation.Silence)
		}
		outcome.sent, _ = table.Advance(now)
		outcome.isRefused = err != nil
	}
	outcome.to = t.histories.numberAs(fingerprint(table, now), history)
	return outcome
}
