package traffic

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// wire is a link in a synctest bubble. Its rate is in bytes a second.
type wire struct {
	pacer     *Pacer
	rate      int64
	roundTrip time.Duration
	service   time.Duration

	mu   sync.Mutex
	free time.Time
	// widest is the largest window that a flood has met.
	widest int64
}

func newWire(bits int64, roundTrip time.Duration) *wire {
	w := &wire{pacer: NewPacer(Limits{}), rate: bits / 8, roundTrip: roundTrip}
	w.pacer.SetRoundTrip(roundTrip)
	return w
}

func (w *wire) get(ctx context.Context, bytes int64) {
	call, _ := w.pacer.Begin(ctx, Down, bytes) // ctx never ends
	time.Sleep(w.roundTrip + w.service)
	w.mu.Lock()
	w.free = time.Now().Add(max(time.Until(w.free), 0) + time.Duration(bytes*int64(time.Second)/w.rate))
	arrival := w.free
	w.mu.Unlock()
	time.Sleep(time.Until(arrival))
	call.End(bytes, bytes, w.service)
}

// flood keeps the link busy for a while, and returns the bytes that it has moved.
func (w *wire) flood(class Class, length time.Duration) (moved int64) {
	var calls sync.WaitGroup
	for end, n := time.Now().Add(length), 0; n < 8; n++ {
		calls.Go(func() {
			for time.Now().Before(end) {
				window, _ := w.pacer.Window(Down)
				w.get(With(context.Background(), class), max(window/4, 16<<10))
				w.mu.Lock()
				moved, w.widest = moved+max(window/4, 16<<10), max(w.widest, window)
				w.mu.Unlock()
			}
		})
	}
	calls.Wait()
	return moved
}

func TestPacerFillsAnyLinkAndKnowsItsRate(t *testing.T) {
	for _, link := range []struct {
		bits      int64
		roundTrip time.Duration
		isWeak    bool
	}{
		{64e3, 1500 * time.Millisecond, true}, {500e3, 20 * time.Millisecond, true}, {2e6, 50 * time.Millisecond, false},
		{20e6, 100 * time.Millisecond, false}, {20e6, 600 * time.Millisecond, false}, {20e6, 1200 * time.Millisecond, true}, {200e6, time.Millisecond, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			w, began := newWire(link.bits, link.roundTrip), time.Now()
			moved := w.flood(Hoard, time.Minute)
			got, use := w.pacer.Estimate(), float64(moved)/time.Since(began).Seconds()/float64(w.rate)
			if use < 0.9 || got.Down < w.rate*2/3 || got.Down > w.rate*3/2 || got.IsWeak != link.isWeak {
				t.Errorf("%+v is used to %.2f, and estimated as %+v", link, use, got)
			}
			// What is in flight is what an urgent call waits for, and what a reset loses.
			if w.widest > max(w.rate*int64(2*link.roundTrip+400*time.Millisecond)/1e9, firstWindow) {
				t.Errorf("%+v has had a window of %d bytes", link, w.widest)
			}
		})
	}
}

func TestWeaknessFollowsTheLinkAndNotTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWire(20e6, 50*time.Millisecond)
		for _, step := range []struct {
			bits    int64
			service time.Duration
			isWeak  bool
		}{{20e6, 3 * time.Second, false}, {200e3, 0, true}, {20e6, 0, false}} {
			w.rate, w.service = step.bits/8, step.service
			if w.flood(Log, 10*time.Minute/time.Duration(1+step.bits/1e6)); w.pacer.Estimate().IsWeak != step.isWeak {
				t.Errorf("after %+v the estimate is %+v", step, w.pacer.Estimate())
			}
		}
	})
}

// Calls that share a link evenly end together.
func TestCallsThatEndTogetherShowTheTrueRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newWire(64e3, time.Second).pacer
		first, _ := p.Begin(t.Context(), Up, 40_000)
		second, _ := p.Begin(t.Context(), Up, 40_000)
		time.Sleep(11 * time.Second)
		first.End(40_000, 0, 0)
		second.End(40_000, 0, 0)
		if got := p.Estimate(); got.Up < 6000 || got.Up > 9000 {
			t.Errorf("8000 bytes a second are estimated as %+v", got)
		}
	})
}

func TestUrgentCallsGoFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, admitted := NewPacer(Limits{}), make(chan Class, classes)
		filler, _ := p.Begin(With(t.Context(), Log), Up, maxWindow)
		for _, class := range []Class{Hoard, Bulk, Log, Miss} {
			go func() {
				call, _ := p.Begin(With(t.Context(), class), Up, maxWindow)
				admitted <- class
				time.Sleep(time.Second)
				call.Leave()
			}()
			synctest.Wait()
		}
		if len(admitted) != 1 {
			t.Errorf("%d calls got past a full window, want only the miss", len(admitted))
		}
		filler.Leave()
		time.Sleep(time.Minute)
		if order := []Class{<-admitted, <-admitted, <-admitted, <-admitted}; !slices.IsSorted(order) {
			t.Errorf("the classes went in the order %v", order)
		}
	})
}

func TestHoardWaitsForTheLogOnAWeakLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWire(1e6, 2*time.Second)
		log, _ := w.pacer.Begin(With(t.Context(), Log), Up, 100)
		time.AfterFunc(time.Minute, log.Leave)
		began := time.Now()
		if w.get(With(t.Context(), Hoard), 100); time.Since(began) < time.Minute {
			t.Error("the hoard has not waited")
		}
	})
}

func TestHoardStaysOutOfTheGapsOfAMiss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWire(20e6, 50*time.Millisecond)
		miss, end := Errand(t.Context())
		w.get(miss, 100)
		w.get(miss, 100)
		time.AfterFunc(time.Minute, end)
		began := time.Now()
		hoard, endHoard := Errand(With(t.Context(), Hoard))
		defer endHoard()
		if w.get(hoard, 100); time.Since(began) < time.Minute {
			t.Error("the hoard has not waited")
		}
	})
}
