package certify_test

import (
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// culprits checks that a batch is refused whole, and returns the places of the records that have a reason.
func culprits(t *testing.T, batch protocol.Batch, outcome protocol.Outcome) (places []int) {
	t.Helper()
	if len(outcome.Refusals) != len(batch.Records) || len(outcome.Redirects) > 0 {
		t.Fatalf("the outcome of %d records is %+v", len(batch.Records), outcome)
	}
	for i, refusal := range outcome.Refusals {
		if refusal.Record != batch.Records[i].ID {
			t.Errorf("refusal %d is of another record", i)
		}
		if refusal.Reason != "" {
			places = append(places, i)
		}
	}
	return places
}

func (p *partition) limit(capacity int64) {
	must(p.vice.UpdateVolume(ctx, "v", protocol.Settings{Capacity: capacity}))
}

func TestBatchIsAdmittedByItsNetGrowth(t *testing.T) {
	const before = "mkdir d; mkfile d/old; store d/old 1234; mkfile f; store f 5678"
	for name, h := range map[string]struct {
		capacity      int64
		local, server string
		culprits      []int
		after         string
	}{
		"a file replaced by renaming":   {10, "mkfile t; store t abcd; rename t f", "", nil, "d d/old=1234 f=abcd"},
		"room that is made afterwards":  {10, "mkfile d/big; store d/big abcde; rename d e; rmfile e/old", "", nil, "e e/big=abcde f=5678"},
		"up to the last byte":           {10, "store f abcdef", "", nil, "d d/old=1234 f=abcdef"},
		"one byte more":                 {10, "mkdir e; store f abcdefg", "", []int{1}, "d d/old=1234 f=5678"},
		"above the capacity, no larger": {2, "store f abcdef; store d/old 12", "", nil, "d d/old=12 f=abcdef"},
		"above the capacity, larger":    {2, "store f abcdef; store d/old 123", "", []int{0}, "d d/old=1234 f=5678"},
		"a kept copy counts":            {10, "store f abc; mkdir e", "store f wxyz", []int{0}, "d d/old=1234 f=wxyz"},
		"a removal that is not applied": {10, "mkfile g; store g abcd; rmfile f", "store f wxyz", []int{1}, "d d/old=1234 f=wxyz"},
		"a file that comes back":        {10, "rename f g", "rmfile f; store d/old 1234567", []int{0}, "d d/old=1234567"},
		"a twin takes no room":          {10, "mkfile g; store g ab", "mkfile g; store g ab", nil, "d d/old=1234 f=5678 g=ab"},
		"a replacement is not at fault": {10, "mkfile t; store t abcd; rename t f; mkfile g; store g abc", "", []int{4}, "d d/old=1234 f=5678"},
		"only the largest is at fault":  {10, "mkfile a; store a 1; mkfile b; store b 123; mkfile c; store c 1", "", []int{3}, "d d/old=1234 f=5678"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newVolume(t, before)
			p.limit(h.capacity)
			local := p.fork().do(h.local)
			if h.server != "" {
				p.do(h.server).send()
			}
			state := must(p.vice.Volume(ctx, "v"))
			batch := local.batch()
			outcome := local.reintegrate(batch)
			p.want(t, h.after)
			if h.culprits == nil {
				if len(outcome.Refusals) > 0 {
					t.Errorf("the refusals are %+v", outcome.Refusals)
				}
				return
			}
			if got := culprits(t, batch, outcome); !slices.Equal(got, h.culprits) {
				t.Errorf("the records %v have a reason, want %v", got, h.culprits)
			}
			if diff := cmp.Diff(state, must(p.vice.Volume(ctx, "v"))); diff != "" {
				t.Errorf("a refused batch has changed the volume:\n%s", diff)
			}
		})
	}
}

func TestBatchThatLacksContentsIsRefusedWhole(t *testing.T) {
	p := newVolume(t, "mkdir d").do("mkfile tmp; store tmp a; rename tmp f; mkfile tmp; mkfile other")
	batch := p.batch()
	batch.Records = slices.Clone(batch.Records)
	batch.Records[1].Content.Hash[0]++
	if got := culprits(t, batch, p.reintegrate(batch)); !slices.Equal(got, []int{1}) {
		t.Errorf("the records %v have a reason", got)
	}
	p.want(t, "d")
	p.send()
	p.want(t, "d f=a other tmp")
}

func TestRefusalLeavesOutTheRecordsThatAreDone(t *testing.T) {
	p := newVolume(t, "mkdir d").do("mkfile f")
	p.limit(1)
	p.reintegrate(p.batch())
	refusals := p.reintegrate(p.do("store f ab").batch()).Refusals
	if len(refusals) != 1 || refusals[0].Record != p.log[1].ID {
		t.Errorf("the refusals are %+v", refusals)
	}
}

func TestDuplicateOfARefusedBatchStaysRefused(t *testing.T) {
	p := newVolume(t, "mkdir d").do("mkfile f; store f ab")
	p.limit(1)
	batch := p.batch()
	first := p.reintegrate(batch)
	p.limit(100)
	if diff := cmp.Diff(first, p.reintegrate(batch)); diff != "" {
		t.Errorf("the duplicate has another outcome:\n%s", diff)
	}
	p.want(t, "d")
	p.send()
	p.want(t, "d f=ab")
}

// Nodes of earlier releases hold back the files whose records have a reason, with
// the records that depend on them, and send the rest again.
func TestNodeThatHoldsBackTheCulpritsSendsTheRest(t *testing.T) {
	p := newVolume(t, "mkfile f; store f old")
	p.limit(10)
	p.do("mkfile big; store big 0123456789; rename big x; mkfile small; store small ab; mkfile large; store large 012345678; store f new")
	held := map[tree.ID]bool{}
	for _, refusal := range p.reintegrate(p.batch()).Refusals {
		if i := slices.IndexFunc(p.log, func(r tree.Record) bool { return r.ID == refusal.Record }); refusal.Reason != "" {
			held[p.log[i].Object] = true
		}
	}
	var backlog tree.Backlog
	rest := p.batch()
	rest.Records, rest.Leading = nil, 0
	for _, r := range p.log {
		if held[r.Object] || backlog.Blocks(r) {
			backlog.Hold(r, p)
		} else {
			rest.Records = append(rest.Records, r)
		}
	}
	p.reintegrate(rest)
	p.want(t, "f=new small=ab")
	p.limit(100)
	p.send()
	p.want(t, "f=new large=012345678 small=ab x=0123456789")
}
