package bench

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kubecoda/kubecoda/test/rig"
)

const (
	sourceFiles = 3500
	bigSize     = 256 << 20
	briefRuns   = 7
)

// work is something that a program does to a file system. It leaves for the next work
// what it has made in the directory that it is given.
type work struct {
	name string
	// target is the most that KubeCoda may take, as a multiple of ext4's time.
	target float64
	// isBrief is set if the work takes only milliseconds. It is then done once to warm
	// the caches and the memory, and briefRuns times for its median.
	isBrief bool
	run     func(dir rig.Folder)
	// before, if not nil, precedes each run, and after follows the last.
	before, after func(dir rig.Folder)
}

func (w work) measure(s system, name string) time.Duration {
	s.Mkdir(name)
	dir := rig.Folder{T: s.T, Dir: s.Path(name)}
	once := func() time.Duration {
		if w.before != nil {
			s.settle()
			w.before(dir)
		}
		return timed(func() { w.run(dir) })
	}
	times := []time.Duration{once()}
	if w.isBrief {
		times = nil
		// What takes seconds is not worth repeating.
		for started := time.Now(); len(times) < briefRuns && time.Since(started) < time.Second; {
			times = append(times, once())
		}
	}
	if w.after != nil {
		w.after(dir)
	}
	s.settle()
	return median(times)
}

func shell(script string, args ...string) func(rig.Folder) {
	return func(dir rig.Folder) { dir.Shell(script, args...) }
}

func localWorks(b *testing.B, wanted *regexp.Regexp) []work {
	b.Helper()
	inputs := rig.Folder{T: b, Dir: b.TempDir()}
	inputs.Mkdir("src")
	rig.Folder{T: b, Dir: inputs.Path("src")}.WriteAll(rig.Sources(b, sourceFiles))
	inputs.Shell("tar cf src.tar src")
	big := []byte(rig.Noise(1, bigSize))
	// A virtual machine's first use of a page costs more than the write, so some are freed just before.
	makeRoom := func(dir rig.Folder) {
		dir.Shell("rm -f big")
		writeBig(inputs, "scratch", big)
		inputs.Remove("scratch")
	}
	works := slices.DeleteFunc([]work{
		{name: "untar 3,500 small files", target: 12, run: shell(`tar xf "$1"`, inputs.Path("src.tar"))},
		{name: "warm `find -ls` of them", target: 1.5, isBrief: true, run: shell("find src -ls >/dev/null")},
		{name: "warm read of them", target: 7, isBrief: true, run: shell("find src -type f -exec cat {} + >/dev/null")},
		{name: "`rm -r` of them", target: 6, run: shell("rm -r src")},
		{name: "sequential write of 256 MiB", target: 1.5, isBrief: true, before: makeRoom, run: func(dir rig.Folder) { writeBig(dir, "big", big) }},
		{name: "warm sequential read of it", target: 1.15, isBrief: true, run: func(dir rig.Folder) { readBig(dir, "big", bigSize) }},
		{name: "warm random read of it", target: 1.15, isBrief: true, run: readAtRandom, after: shell("rm big")},
	}, func(w work) bool { return !wanted.MatchString(w.name) })
	if name := "Andrew benchmark"; wanted.MatchString(name) {
		works = append(works, work{name: name, target: 1.1, run: andrew(b)})
	}
	return works
}

func writeBig(dir rig.Folder, name string, data []byte) {
	file := dir.Open(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	for block := range slices.Chunk(data, 1<<20) {
		_, err := file.Write(block)
		rig.Check(dir.T, err)
	}
	rig.Check(dir.T, file.Close())
}

func readBig(dir rig.Folder, name string, size int64) {
	file, block := dir.Open(name, os.O_RDONLY), make([]byte, 1<<20)
	for offset := int64(0); offset < size; offset += int64(len(block)) {
		_, err := file.ReadAt(block, offset)
		rig.Check(dir.T, err)
	}
	rig.Check(dir.T, file.Close())
}

func readAtRandom(dir rig.Folder) {
	const reads, size = 20_000, 4096
	file, block, random := dir.Open("big", os.O_RDONLY), make([]byte, size), rand.New(rand.NewPCG(1, 2))
	for range reads {
		_, err := file.ReadAt(block, random.Int64N(bigSize/size)*size)
		rig.Check(dir.T, err)
	}
	rig.Check(dir.T, file.Close())
}

// andrew returns the five phases of Howard's benchmark (MakeDir, Copy, ScanDir, ReadAll
// and Make) on the source of a module that this one depends on. The compiler's and the
// linker's files are written to the file system under test, and stay. Go's build cache is not
// there, and has only the standard library to give, as it goes by a source's directory.
func andrew(b *testing.B) func(rig.Folder) {
	b.Helper()
	module, err := rig.Run(exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/klauspost/compress"))
	rig.Check(b, err)
	home := rig.Folder{T: b, Dir: b.TempDir()}
	home.Shell(`home=$PWD; mkdir tree; cd "$1"
		find . -type f \( -name '*.go' -o -name '*.s' -o -name go.mod \) ! -name '*_test.go' ! -path '*/_*' -exec cp --parents --no-preserve=mode -t "$home/tree" {} +`,
		strings.TrimSpace(module))
	run := shell(`mkdir andrew; cd andrew; target=$PWD
		(cd "$1" && find . -type d) | xargs mkdir -p bin tmp
		(cd "$1" && find . -type f -exec cp --parents -t "$target" {} +)
		ls -lR >/dev/null
		find . -type f -exec grep -c deadlock {} + >/dev/null || [ $? = 1 ]
		GOCACHE=$2 GOTMPDIR=$target/tmp GOFLAGS=-buildvcs=false CGO_ENABLED=0 go build -work -o bin/ ./s2/cmd/s2c ./s2/cmd/s2d ./dict/cmd/builddict`,
		home.Path("tree"), home.Path("cache"))
	run(home)
	return run
}
