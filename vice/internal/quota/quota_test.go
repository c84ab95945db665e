package quota

import (
	"testing"
	"time"
)

const mebibyte = 1 << 20

// pool is an account with what a member would tell it. Nothing is ever committed.
type pool struct {
	*Account
	Reading
	now time.Time
}

func newPool(capacity int64) *pool {
	return &pool{Account: Open(Reading{}), Reading: Reading{Capacity: capacity}, now: time.Unix(1, 0)}
}

func (p *pool) collect() { p.Collected(p.Reading, 0, p.Keeps(p.load(p.Reading), p.Reading, p.now)) }

// upload returns how many of so many MiB are admitted.
func (p *pool) upload(caller string, most int) (admitted int) {
	for ; admitted < most; admitted++ {
		if p.Admit(caller, mebibyte, p.Reading, p.now) != nil {
			if p.collect(); p.Admit(caller, mebibyte, p.Reading, p.now) != nil {
				break
			}
		}
		p.Added += mebibyte
		p.Free -= mebibyte
	}
	return admitted
}

func TestOneOfManyCallersCanAlwaysFinish(t *testing.T) {
	p := newPool(100 * mebibyte)
	sent := map[string]int{}
	for range 100 {
		for _, caller := range []string{"a", "b", "c", "d"} {
			sent[caller] += p.upload(caller, 1)
		}
	}
	if most := max(sent["a"], sent["b"], sent["c"], sent["d"]); most != 100 || p.Added > 210*mebibyte {
		t.Errorf("the callers have sent %v", sent)
	}
}

func TestAbandonedUploadsAreBoundedAndHoldUpNoReplacement(t *testing.T) {
	p := newPool(100 * mebibyte)
	p.Bytes = p.Capacity
	for range 5 {
		if admitted := p.upload("careless", 1000); admitted < 100 || p.load(p.Reading) > 260*mebibyte {
			t.Fatalf("%d MiB were admitted, and %d bytes are held", admitted, p.load(p.Reading))
		}
		if p.upload("other", 1) > 0 {
			t.Fatal("two callers have the turn")
		}
		p.now = p.now.Add(turnIdle)
	}
	if p.upload("other", 100) != 100 {
		t.Error("a replacement of the whole volume was refused")
	}
	if p.Committed("other"); p.upload("third", 1) == 0 {
		t.Error("a commit did not end the turn")
	}
}

func TestLargerUploadYieldsUntilThereIsMoreRoom(t *testing.T) {
	large, small := newPool(0), newPool(0)
	large.Free = 200 * mebibyte
	large.upload("a", 200)
	large.collect()
	small.upload("b", 120)
	small.collect()
	if small.YieldTo(large.Account, small.Reading, small.now) {
		t.Error("the smaller upload has yielded")
	}
	for _, left := range []int64{100, 50} {
		if !large.YieldTo(small.Account, large.Reading, large.now) {
			t.Fatal("the larger upload has not yielded")
		}
		if large.collect(); large.Pending() != left*mebibyte || large.upload("a", 1) > 0 {
			t.Errorf("it holds %d bytes, want %d MiB", large.load(large.Reading), left)
		}
	}
	if large.Free = 1000 * mebibyte; large.upload("a", 500) != 500 {
		t.Error("it goes on yielding on a larger disk")
	}
}

func TestUploadsAreStalledWhileTheyAreRefusedWithoutProgress(t *testing.T) {
	a, now := Open(Reading{}), time.Unix(1, 0)
	for i, step := range []struct {
		added     int64
		isStalled bool
	}{{0, false}, {mebibyte, true}, {20 * mebibyte, false}, {20 * mebibyte, true}} {
		if a.Refused(step.added, now); a.IsStalled(now) != step.isStalled {
			t.Errorf("refusal %d: want stalled to be %t", i, step.isStalled)
		}
		now = now.Add(StalledAfter)
	}
	if a.IsStalled(now) {
		t.Error("the stall outlasts the refusals")
	}
}

func TestSlowCallerWithTheTurnIsNoStall(t *testing.T) {
	p := newPool(100 * mebibyte)
	p.upload("slow", 110)
	isStalledAfter := func(added int64) bool {
		for range 4 {
			p.now = p.now.Add(StalledAfter / 2)
			if err := p.Admit("slow", 1000, p.Reading, p.now); err != nil {
				t.Fatal(err)
			}
			p.Added += added
			p.Refused(p.Added, p.now) // another caller
		}
		return p.IsStalled(p.now)
	}
	if isStalledAfter(1000) {
		t.Error("the earlier chunks of an upload that goes on count as abandoned")
	}
	if !isStalledAfter(0) {
		t.Error("a turn hides that the disk takes nothing")
	}
}
