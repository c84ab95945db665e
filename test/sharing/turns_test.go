package sharing

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/test/rig"
)

func readStart(t *testing.T, file *os.File, length int64) string {
	t.Helper()
	data, err := io.ReadAll(io.NewSectionReader(file, 0, length))
	rig.Check(t, err)
	return string(data)
}

func TestOpenDescriptorsWriteInTurn(t *testing.T) {
	rig.BothWays(t, func(t *testing.T, flags ...string) {
		nodes := rig.NewSite(t).Nodes(2, rig.Files{"f": "........"}, flags...)
		files := []*os.File{nodes[0].Open("f", os.O_RDWR), nodes[1].Open("f", os.O_RDWR)}
		for i := range 8 {
			_, err := files[i%2].WriteAt([]byte(strconv.Itoa(i)), int64(i))
			rig.Check(t, err)
		}
		converge(t, nodes...)
		nodes[0].WantTree(rig.Files{"f": "01234567"})
	})
}

func TestWriterOfAFileThatAnotherNodeReplacesKeepsItsOwn(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"replaced": "old", "removed": "old"})
	replaced, removed := a.Open("replaced", os.O_RDWR), a.Open("removed", os.O_RDWR)
	b.Save("replaced", "new")
	b.Remove("removed")
	for _, file := range []*os.File{replaced, removed} {
		_, err := file.WriteAt([]byte("O"), 0)
		rig.Check(t, errors.Join(err, file.Sync()))
		want(t, "what the writer has", readStart(t, file, 10), "Old")
	}
	a.Append("replaced", " line\n")
	converge(t, a, b)
	a.WantTree(rig.Files{"replaced": "new line\n"})
}

func TestFileThatChangedDuringAnOutageIsNotMixedWithAWrite(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "old"})
	open := a.Open("f", os.O_RDWR)
	a.Disconnect()
	b.Write("f", "from b")
	b.Sync()
	a.Reconnect()
	a.Sync()
	_, err := open.WriteAt([]byte("O"), 0)
	rig.Check(t, errors.Join(err, open.Close()))
	rig.Converge(t, a, b)
	a.WantTree(rig.Files{"f": "from b", "f.conflict-a-1": "Old"})
}

func TestTurnAtALargeFileFetchesWhatHasChanged(t *testing.T) {
	t.Parallel()
	const size = 24 << 20
	contents := []byte(rig.Noise(1, size))
	a, b := rig.TwoNodes(t, rig.Files{"f": string(contents)})
	here, there := a.Open("f", os.O_RDWR), b.Open("f", os.O_RDWR)
	cost := b.Link.Cost(func() {
		for i, file := range []*os.File{here, there, here, there} {
			offset := (2*i + 1) * size / 8
			contents[offset]++
			_, err := file.WriteAt(contents[offset:offset+1], int64(offset))
			rig.Check(t, err)
		}
	})
	want(t, "four turns cost under 2 MiB", cost < 2<<20, true)
	want(t, "the last writer has all four", readStart(t, there, size) == string(contents), true)
	converge(t, a, b)
}

func TestLockBringsAStreamedFileUpToDate(t *testing.T) {
	t.Parallel()
	const size = 48 << 20
	site := rig.NewSite(t)
	a := site.Node("a")
	a.Write("f", "old"+rig.Noise(1, size))
	a.Sync()
	b := site.Node("b", "--cache-size", "32Mi")
	reader := b.Open("f", os.O_RDONLY)
	want(t, "before the lock", readStart(t, reader, 3), "old")
	writer := a.Open("f", os.O_RDWR)
	rig.Check(t, flock.wait(writer, exclusive))
	_, err := writer.WriteAt([]byte("new"), 0)
	rig.Check(t, errors.Join(err, writer.Close(), flock.wait(reader, shared)))
	want(t, "under the lock", readStart(t, reader, 3), "new")
}

// The log cancels the whole life of such a lock, so nothing of it reaches Vice.
func TestDirectoryAsALockOrdersTheWritesUnderIt(t *testing.T) {
	t.Parallel()
	const each = 15
	nodes := rig.NewSite(t).Nodes(3, rig.Files{"locks/": "", "data/count": "0"})
	errs := together(nodes, func(n *rig.Node) error {
		for done := 0; done < each; {
			if err := os.Mkdir(n.Path("locks/count"), 0o755); errors.Is(err, syscall.EEXIST) {
				continue
			} else if err != nil {
				return err
			}
			text, err := os.ReadFile(n.Path("data/count"))
			count, parseErr := strconv.Atoi(string(text))
			if err := errors.Join(err, parseErr, write(n.Path("data/count"), os.O_TRUNC, strconv.Itoa(count+1)), os.Remove(n.Path("locks/count"))); err != nil {
				return err
			}
			done++
		}
		return nil
	})
	rig.Check(t, errors.Join(errs...))
	converge(t, nodes...)
	want(t, "the count", nodes[0].Read("data/count"), strconv.Itoa(each*len(nodes)))
}

func TestClosingAnyDescriptorEndsAProcessesLocks(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": ""})
	lock := fcntl(unix.F_SETLK, unix.F_SETLKW)
	earlier, locked, there := a.Open("f", os.O_RDWR), a.Open("f", os.O_RDWR), b.Open("f", os.O_RDWR)
	for _, other := range []func() *os.File{func() *os.File { return earlier }, func() *os.File { return a.Open("f", os.O_RDONLY) }} {
		rig.Check(t, lock.try(locked, exclusive))
		wantError(t, "while it is held", lock.try(there, exclusive), syscall.EAGAIN)
		rig.Check(t, other().Close())
		wantError(t, "after the close", lock.try(there, exclusive), nil)
		rig.Check(t, lock.try(there, unlocked))
	}
}

func TestLastCloseEndsTheLocksOfAnyDescriptor(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": ""})
	lock, there := fcntl(unix.F_SETLK, unix.F_SETLKW), b.Open("f", os.O_RDWR)
	for flags, kind := range map[int]int16{os.O_RDONLY: shared, os.O_WRONLY: exclusive} {
		file := a.Open("f", flags)
		rig.Check(t, lock.try(file, kind))
		wantError(t, "while it is held", lock.try(there, exclusive), syscall.EAGAIN)
		rig.Check(t, file.Close())
		wantError(t, "after the close", lock.try(there, exclusive), nil)
		rig.Check(t, lock.try(there, unlocked))
	}
}

// awaitRefusal waits until a lock is refused. It gives up each that it gets.
func awaitRefusal(t *testing.T, file *os.File) {
	t.Helper()
	rig.Eventually(t, func() error {
		err := flock.try(file, exclusive)
		if errors.Is(err, syscall.EAGAIN) {
			return nil
		}
		return errors.Join(errors.New("the lock was not refused"), err, flock.try(file, unlocked))
	})
}

func TestLocksExcludeAgainAfterAnOutageOrACrash(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"offline": "", "crash": ""})
	a.Disconnect()
	takenOffline := a.Open("offline", os.O_RDONLY)
	rig.Check(t, flock.wait(takenOffline, exclusive))
	a.Reconnect()
	awaitRefusal(t, b.Open("offline", os.O_RDONLY))

	takenBefore := a.Open("crash", os.O_RDONLY)
	rig.Check(t, flock.wait(takenBefore, exclusive))
	a.KillVenus()
	a.AwaitState(control.Connected)
	wantError(t, "on the node", flock.try(a.Open("crash", os.O_RDONLY), exclusive), syscall.EAGAIN)
	waiter := b.Open("crash", os.O_RDONLY)
	awaitRefusal(t, waiter)
	wantWaitsFor(t, func() error { return flock.wait(waiter, exclusive) }, takenBefore.Close)
}

func TestWriteWaitsForAShortAtomicCommand(t *testing.T) {
	t.Parallel()
	a, b := rig.TwoNodes(t, rig.Files{"f": "old"})
	command := rig.StartJob(t, rig.Command("atomically", a.Dir, "--", "sh", "-c", `printf 1 >"$0"; echo began; read go; printf 2 >>"$0"`, a.Path("f")))
	command.AwaitOutput("began")
	wantWaitsFor(t, func() error { return write(b.Path("f"), os.O_APPEND, "3") }, func() error {
		command.Proceed()
		return command.Wait()
	})
	converge(t, a, b)
	a.WantTree(rig.Files{"f": "123"})
}

// counter keeps one connection, and counts the rows whenever it is told to proceed.
const counter = `for round in $(seq $1); do read go; echo "select 'round $round:', count(*), 'rows.' from t;"; done | sqlite3 -bail -separator ' ' db`

func TestConnectionsSeeCommitsThatAnotherNodeHasCheckpointed(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	const rounds = 4
	a, b := rig.TwoNodes(t, nil)
	createDatabase(a, "wal")
	converge(t, a, b)
	readers := []*rig.Job{b.Background(counter, fmt.Sprint(rounds)), b.Background(counter, fmt.Sprint(rounds))}
	for round := 1; round <= rounds; round++ {
		a.Shell(`sqlite3 -bail db "insert into t values ('a', $1)" "pragma wal_checkpoint(truncate)"`, fmt.Sprint(round))
		a.Sync()
		b.Sync()
		for _, reader := range readers {
			reader.Proceed()
			reader.AwaitOutput(fmt.Sprintf("round %d: %d rows.", round, round))
		}
	}
}

func TestReaderTakesNothingFromTheWriterOfADatabase(t *testing.T) {
	t.Parallel()
	rig.NeedPrograms(t, "sqlite3")
	ship, office := rig.TwoNodes(t, nil)
	createDatabase(ship, "wal")
	writer := ship.Background(`for i in 1 2 3; do read go; echo "insert into t values ('ship', $i);"; echo ".print row $i."; done | sqlite3 -bail db`)
	insert := func(row int) {
		writer.Proceed()
		writer.AwaitOutput(fmt.Sprintf("row %d.", row))
	}
	for row := 1; row <= 2; row++ {
		insert(row)
		ship.Sync()
		office.Sync()
		want(t, "what the office reads", office.Shell(`sqlite3 -bail db "select count(*) from t"`), fmt.Sprintln(row))
	}
	ship.Link.Silence() // so any question would stall
	defer ship.Link.Restore()
	began := time.Now()
	insert(3)
	want(t, "the ship has waited", time.Since(began) >= stall, false)
}
