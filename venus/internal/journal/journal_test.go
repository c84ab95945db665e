package journal

import (
	"maps"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// reopen does to a journal what a restart does.
func reopen(j *Journal) (*Journal, error) {
	fd := must(unix.Dup(j.Descriptor()))
	j.Close()
	return Open(fd)
}

func TestHandlesOutliveTheProcessAndAreRemovedOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		mount := Mount{Dir: "/mnt/\xff", Token: 7, Init: []byte{1}}
		j, open, ever, call := must(Create(mount)), map[uint64]Handle{}, []uint64{0}, uint64(0)
		defer func() { j.Close() }()
		t.Repeat(map[string]func(*rapid.T){
			"open": func(*rapid.T) {
				call += 2
				h := Handle{Call: call, Node: call + 1, Backing: 3, Flags: 4}
				h.ID = must(j.AddHandle(h))
				open[h.ID], ever = h, append(ever, h.ID)
			},
			"release, perhaps again": func(t *rapid.T) {
				id := rapid.SampledFrom(ever).Draw(t, "handle")
				if h, _ := j.RemoveHandle(id); h != open[id] {
					t.Fatalf("removing %x gives %+v, want %+v", id, h, open[id])
				}
				delete(open, id)
			},
			"restart": func(*rapid.T) { j = must(reopen(j)) },
			"": func(t *rapid.T) {
				got := map[uint64]Handle{}
				for _, h := range j.Handles() {
					got[h.ID] = j.Handle(h.ID)
				}
				if !maps.Equal(got, open) || !cmp.Equal(j.Mount, mount) {
					t.Fatalf("the journal has %+v and %+v, want %+v", j.Mount, got, open)
				}
			},
		})
	})
}

func TestWaitingRequestsKeepTheirBytesAndLittleMemory(t *testing.T) {
	const waiting, request = 200, "request"
	j := must(Create(Mount{}))
	for i := range waiting {
		slot := must(j.TakeSlot())
		slot.Prepare()
		slot.Shrink(copy(slot.Request(), request))
		must(slot.Decide(2, func() (int64, error) { return int64(i), nil }))
	}
	j = must(reopen(j))
	defer j.Close()
	slots := j.TakeUsedSlots()
	for i, slot := range slots {
		decided := must(slot.Decide(2, func() (int64, error) { return -1, nil }))
		if got := string(slot.Request()[:len(request)]); got != request || decided != int64(i) {
			t.Errorf("slot %d has %q and the decision %d", i, got, decided)
		}
	}
	var stat unix.Stat_t
	if err := unix.Fstat(j.Descriptor(), &stat); err != nil || len(slots) != waiting || stat.Blocks*512 > 2*warmSlots*halfSize {
		t.Errorf("%d slots take %d bytes: %v", len(slots), stat.Blocks*512, err)
	}
}

func TestJournalThatCannotBeReadIsRefused(t *testing.T) {
	for i, c := range []struct {
		spoil func(*Journal)
		want  string
	}{
		{func(j *Journal) { j.head.version++ }, "has format 2"},
		{func(j *Journal) { j.head.handles = MaxHandles + 1 }, "damaged"},
		{func(j *Journal) { j.head.mountLength-- }, "damaged"},
		{func(j *Journal) { _ = unix.Ftruncate(j.fd, 10) }, "only 10 bytes"},
	} {
		j := must(Create(Mount{}))
		c.spoil(j)
		if _, err := reopen(j); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("case %d gives %v, want %q", i, err, c.want)
		}
	}
}
