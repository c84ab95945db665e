package journal

import (
	"testing"

	"golang.org/x/sys/unix"
)

// FuzzOpen puts any bytes at the start of a journal's head and of its handles. A journal
// that opens must go on giving out handles.
func FuzzOpen(f *testing.F) {
	sound := must(Create(Mount{Dir: "/mnt", Token: 7}))
	defer sound.Close()
	must(sound.AddHandle(Handle{Call: 2, Node: 3}))
	head, handles := append([]byte{}, sound.memory[:64]...), append([]byte{}, sound.memory[headSize:headSize+64]...)
	f.Add(head, handles)
	f.Add(head[:20], []byte{})
	f.Add(append(head[:8:8], 0xff, 0xff, 0xff, 0xff), handles)
	f.Fuzz(func(t *testing.T, head, handles []byte) {
		blank := must(Create(Mount{}))
		copy(blank.memory[:headSize], head)
		copy(blank.memory[headSize:], handles)
		fd := must(unix.Dup(blank.Descriptor()))
		blank.Close()
		j, err := Open(fd)
		if err != nil {
			must(0, unix.Close(fd))
			return
		}
		defer j.Close()
		for _, h := range j.Handles() {
			j.RemoveHandle(h.ID)
		}
		if id, err := j.AddHandle(Handle{Call: 2, Node: 9}); err == nil && j.Handle(id).Node != 9 {
			t.Errorf("the new handle %x is %+v", id, j.Handle(id))
		}
	})
}
