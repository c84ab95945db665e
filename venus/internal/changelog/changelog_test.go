package changelog

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/kv"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Records are written as "OP OBJECT ARGUMENTS". Objects are single letters,
// capitals for directories; names are DIRECTORY/NAME; a final ! marks the loss
// of a last name. Examples: "rename f D/a D/b g!", "set f mode 1>2".
func parse(text string) tree.Record {
	id := func(s string) tree.ID { return tree.ID{s[0]} }
	link := func(s string) tree.Link { return tree.Link{Dir: id(s), Name: s[2:]} }
	words := strings.Fields(strings.TrimSuffix(text, "!"))
	r := tree.Record{Object: id(words[1]), Kind: tree.File, Last: strings.HasSuffix(text, "!")}
	if words[1] < "a" {
		r.Kind = tree.Dir
	}
	switch words[0] {
	case "create":
		r.Op, r.To = tree.OpCreate, link(words[2])
	case "link":
		r.Op, r.To = tree.OpLink, link(words[2])
	case "remove":
		r.Op, r.From = tree.OpRemove, link(words[2])
	case "store":
		r.Op = tree.OpStore
	case "set":
		r.Op, r.Attribute = tree.OpSet, tree.Attribute(words[2])
		if len(words) > 3 {
			_, _ = fmt.Sscanf(words[3], "%d>%d", &r.Was.Number, &r.Value.Number)
		}
	case "rename":
		r.Op, r.From, r.To = tree.OpRename, link(words[2]), link(words[3])
		if len(words) > 4 {
			r.Replaced = id(words[4])
		}
	}
	return r
}

func format(r tree.Record) string {
	text := fmt.Sprintf("%s %c", r.Op, r.Object[0])
	for _, name := range r.Names() {
		text += fmt.Sprintf(" %c/%s", name.Dir[0], name.Name)
	}
	if !r.Replaced.IsZero() {
		text += fmt.Sprintf(" %c", r.Replaced[0])
	}
	if r.Op == tree.OpSet {
		text += " " + string(r.Attribute)
	}
	if r.Value.Number != 0 {
		text += fmt.Sprintf(" %d>%d", r.Was.Number, r.Value.Number)
	}
	if r.Last {
		text += "!"
	}
	return text
}

type fixture struct {
	testing.TB
	db     *kv.DB
	claims Claims
}

func newFixture(tb testing.TB) *fixture {
	tb.Helper()
	db, err := kv.Open(tb.TempDir(), slog.New(slog.DiscardHandler))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = db.Close() })
	return &fixture{TB: tb, db: db, claims: Claims{}}
}

func (f *fixture) update(change func(*Log)) {
	err := f.db.Update([]byte{'v'}, func(tx *kv.Tx) error {
		log := Open(tx, f.claims)
		change(log)
		log.Flush()
		return nil
	})
	if err != nil {
		f.Fatal(err)
	}
}

// play appends records, each in a transaction of its own. "claim" claims all so
// far, and "unclaim" gives them up.
func (f *fixture) play(history string) {
	for text := range strings.SplitSeq(history, "; ") {
		f.update(func(log *Log) {
			switch text {
			case "claim":
				for entry := range log.From(0) {
					f.claims[entry.Seq] = true
				}
			case "unclaim":
				for seq := range f.claims {
					log.Unclaim(seq)
				}
			default:
				log.Append(parse(text))
			}
		})
	}
}

func (f *fixture) want(history string) {
	f.Helper()
	f.update(func(log *Log) {
		var left []string
		for entry := range log.From(0) {
			left = append(left, format(entry.Record))
		}
		if got := strings.Join(left, "; "); got != history || log.Extent().Count != int64(len(left)) {
			f.Errorf("the log counts %d and holds\n\t%s\nwant\n\t%s", log.Extent().Count, got, history)
		}
		for id := range ledgers.Scan(log.tx, nil, nil) {
			if len(left) == 0 {
				f.Errorf("an empty log has a ledger for %c", id[0])
			}
		}
	})
}

func TestCancellations(t *testing.T) {
	const same = "="
	for name, test := range map[string][2]string{
		"Table 6.2, 1: a store overwrites stores and times": {"store f; set f mtime; store g; store f", "store g; store f"},
		"a time set after a store stays":                    {"store f; set f mtime", same},
		"a store leaves other attributes":                   {"set f mode; set f atime; store f", same},
		"Table 6.2, 2 to 4: an attribute overwrites itself": {
			"set f uid 1>2; set f mode 1>2; set f mtime 1>2; set f user.a 1>2; set f user.b 1>2; set f uid 2>3; set f mode 2>4; set f mtime 2>5; set f user.a 2>6",
			"set f user.b 1>2; set f uid 1>3; set f mode 1>4; set f mtime 1>5; set f user.a 1>6",
		},
		"Table 6.2, 5 and 6: a removal overwrites all changes": {"store f; set f uid; set f mode; set f mtime; remove f D/f!", "remove f D/f!"},
		"Table 6.2, 7: also a directory's":                     {"set E uid; set E mode; set E mtime; remove E D/e!", "remove E D/e!"},
		"a rename over a file removes it":                      {"store g; rename f D/f D/g g!", "rename f D/f D/g g!"},
		"a file with another name keeps its changes":           {"store f; remove f D/f", same},

		"Table 6.3, 1 and 2: a file's life": {"create f D/a; store f; set f mode; link f E/b; rename f D/a E/c; remove f E/b; remove f E/c!", ""},
		"Table 6.3, 3: a directory's life":  {"create E D/a; set E mode; rename E D/a F/b; remove E F/b!", ""},
		"nested lives, from the inside out": {"create E D/e; create f E/f; remove f E/f!; remove E D/e!", ""},
		"a directory that a file was made in and left": {
			"create E D/e; create f E/f; rename f E/f D/f; remove E D/e!", same,
		},
		"a directory that a file passed through": {
			"create E D/e; rename f D/f E/f; rename f E/f D/g; remove E D/e!", same,
		},
		"that directory goes when the file does": {
			"create E D/e; create f E/f; rename f E/f D/f; remove E D/e!; remove f D/f!", "",
		},
		"what a cancelled file displaced is still removed": {"create t D/t; rename t D/t D/f f!; remove t D/f!", "remove f D/f!"},
		"saving again and again takes three records": {
			"create s D/t; store s; rename s D/t D/f f!; create t D/t; store t; rename t D/t D/f s!; create u D/t; store u; rename u D/t D/f t!",
			"create u D/t; store u; rename u D/t D/f f!",
		},
		"a save at another name inherits nothing": {
			"create s D/t; rename s D/t D/f f!; rename s D/f D/g; create t D/t; rename t D/t D/g s!", "remove f D/f!; create t D/t; rename t D/t D/g",
		},

		"claimed records are not overwritten":     {"store f; set f mode 1>2; claim; store f; set f mode 2>3", "store f; set f mode 1>2; store f; set f mode 2>3"},
		"a claimed create stays, and its removal": {"create f D/f; claim; store f; remove f D/f!", "create f D/f; remove f D/f!"},
		"giving up claims cancels after all":      {"create f D/f; store f; store g; claim; remove f D/f!; store g; unclaim", "store g"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			if f.play(test[0]); test[1] == same {
				test[1] = test[0]
			}
			f.want(test[1])
		})
	}
}

func TestAnUpdateIsOwedUntilWhatOverwroteItIsSent(t *testing.T) {
	f := newFixture(t)
	f.play("store f; store g; store f")
	f.update(func(log *Log) {
		if log.Thaw([]Seq{2}); !log.Owes(1) {
			t.Error("the first store counts as sent")
		}
		log.Append(parse("store h"))
		if log.Thaw([]Seq{3}); log.Owes(3) || !log.Owes(4) {
			t.Error("the log owes more or less than the last store")
		}
	})
}

func TestRedirectRewritesEveryMention(t *testing.T) {
	f := newFixture(t)
	f.play("create f E/f; set E mode 1>2; store g; rename g D/g E/g")
	f.update(func(log *Log) { log.Redirect(tree.ID{'E'}, tree.ID{'F'}) })
	f.play("set F mode 2>3; remove f F/f!")
	f.want("store g; rename g D/g F/g; set F mode 1>3")
}

// fill appends the making of count files, all in one directory.
func (f *fixture) fill(count int) {
	for start := 0; start < count; start += 1000 {
		f.update(func(log *Log) {
			for i := start; i < min(count, start+1000); i++ {
				id := tree.ID{'x', byte(i), byte(i >> 8), byte(i >> 16)}
				log.Append(tree.Record{Op: tree.OpCreate, Object: id, Kind: tree.File, To: tree.Link{Dir: tree.ID{'D'}, Name: fmt.Sprint(i)}})
			}
		})
	}
}

const everyCancellation = "create t D/t; store t; set t mode; store t; rename t D/t D/u; remove t D/u!; store f; create E D/e; remove E D/e!"

// Each row that is read allocates, so this counts rows without a clock.
func TestAppendReadsNoMoreOfALongLog(t *testing.T) {
	allocations := func(length int) float64 {
		f := newFixture(t)
		f.fill(length)
		return testing.AllocsPerRun(20, func() { f.play(everyCancellation) })
	}
	if short, long := allocations(10), allocations(5000); long > 1.2*short {
		t.Errorf("appending allocates %.0f times with a short log and %.0f with a long one", short, long)
	}
}

func BenchmarkAppend(b *testing.B) {
	for _, length := range []int{100, 100_000} {
		b.Run(fmt.Sprint("after ", length), func(b *testing.B) {
			f := newFixture(b)
			f.fill(length)
			for b.Loop() {
				f.play(everyCancellation)
			}
		})
	}
}
