package certify_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// resolve answers the volume's first conflict with a side, or else with that text.
func (p *partition) resolve(answer string) error {
	resolution := protocol.Resolution{Conflict: must(p.vice.Conflicts(ctx, p.volume))[0].ID, Choice: protocol.Choice(answer), Node: "n"}
	if resolution.Choice != protocol.KeepLocal && resolution.Choice != protocol.KeepServer {
		resolution.Choice = protocol.KeepGiven
		resolution.Content = must(content.Save(ctx, p.vice.Chunks(p.volume), strings.NewReader(answer), int64(len(answer))))
	}
	return p.vice.Resolve(ctx, p.volume, resolution)
}

func resolving(resolver protocol.Resolver) protocol.Settings {
	return protocol.Settings{Resolvers: []protocol.ResolverRule{{Glob: "f", Resolver: resolver}}}
}

func TestSettlingAConflictSparesOtherFiles(t *testing.T) {
	const newFile = "mkfile f; store f new"
	for name, h := range map[string]struct {
		resolver                     protocol.Resolver
		local, server, answer, after string
	}{
		"a move into a removed directory": {protocol.KeepBoth, "rename x d/g", "rmfile d", "server", "d x=old !Revived"},
		"a link into it":                  {protocol.KeepBoth, "link x d/g", "rmfile d", "server", "d x=old !Revived"},
		"a move of a removed file":        {protocol.KeepBoth, "rename x d/g", "rmfile x", "server", "d !Revived"},
		"a new file against a link":       {protocol.KeepBoth, newFile, "link x f", "local", "d f=new x=old !BothWrote"},
		"other contents for its name":     {protocol.KeepBoth, newFile, "link x f", "given", "d f=given x=old !BothWrote"},
		"a preference for it":             {protocol.PreferLocal, newFile, "link x f", "", "d f.conflict-n-1=new f=old+ x=old+ !BothWrote"},
		"an append to it":                 {protocol.Append, newFile, "link x f", "", "d f.conflict-n-1=new f=old+ x=old+ !BothWrote"},
		"a write to a linked file":        {protocol.KeepBoth, "store x new", "link x f; store x theirs", "local", "d f=new+ x=new+ !BothWrote"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newVolumeWith(t, resolving(h.resolver), "mkdir d; mkfile x; store x old")
			local := p.fork().do(h.local)
			p.do(h.server).send()
			if local.send(); h.answer != "" {
				must(0, p.resolve(h.answer))
			}
			p.want(t, h.after)
		})
	}
}

func TestClosedConflictTakesNoContentsOverLaterWork(t *testing.T) {
	p := newVolume(t, "mkfile f")
	local := p.fork().do("store f a")
	p.do("store f b").send()
	local.send()
	must(0, errors.Join(p.resolve("both"), p.resolve("both"))) // as after a lost reply
	p.fork().do("store f later").send()
	if err := p.resolve("both"); !errors.Is(err, protocol.ErrInvalid) {
		t.Errorf("resolving it again gives %v", err)
	}
	p.want(t, "f=later !BothWrote")
}

func TestRecordKeepsTheLogOfADatabaseThatGoes(t *testing.T) {
	const removal, commit = "rmfile db; rmfile db-wal", "store db-wal commits"
	for _, h := range []struct{ local, server, answer string }{{commit, removal, "server"}, {removal, commit, "local"}, {commit, removal, "given"}} {
		p := newVolume(t, "mkfile db; store db main; mkfile db-wal; store db-wal w")
		local, db := p.fork().do(h.local), protocol.Database{Name: p.link("db")}
		for i, name := range protocol.DatabaseNames(db.Name) {
			file := &db.Files[i]
			file.Object, file.Local, file.Seen.Content = local.Lookup(name).ID, local.Lookup(name).Content, p.Lookup(name).Content
		}
		p.do(h.server).send()
		batch := local.batch()
		batch.Databases = []protocol.Database{db}
		local.reintegrate(batch)
		must(0, p.resolve(h.answer))
		kept := must(p.vice.Conflicts(ctx, p.volume))[0].Companions
		if len(kept) != 1 || kept[0].Suffix != "-wal" || kept[0].Local.Size+kept[0].Server.Size != int64(len("commits")) {
			t.Errorf("after %+v the record has %+v", h, kept)
		}
	}
}

func TestResolverNeedsNoRoomForACopy(t *testing.T) {
	for resolver, fits := range map[protocol.Resolver]bool{
		protocol.Append: true, protocol.MergeText: true, protocol.PreferLocal: true, protocol.PreferServer: true, protocol.KeepBoth: false,
	} {
		settings := resolving(resolver)
		settings.Capacity = 16
		p := newVolumeWith(t, settings, `mkfile f; store f 0\n1\n2\n3\n4\n`)
		local, late := p.fork().do(`store f 0\n1\n2\n3\n4\na\n`), p.fork().do(`store f 9\n8\n7\n6\n5\n`)
		if resolver == protocol.MergeText {
			p.do(`store f b\n0\n1\n2\n3\n4\n`).send()
		} else {
			p.do(`store f 0\n1\n2\n3\n4\nb\n`).send()
		}
		if refusals := local.reintegrate(local.batch()).Refusals; fits != (len(refusals) == 0) {
			t.Errorf("with %s the refusals are %+v", resolver, refusals)
		}
		if resolver == protocol.MergeText && len(late.reintegrate(late.batch()).Refusals) == 0 {
			t.Error("the kept copy of a failed merge has passed the capacity")
		}
	}
}
