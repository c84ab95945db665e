package replication

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/test/rig"
)

func wantRefusal(m *rig.Member, text string, args ...string) {
	m.T.Helper()
	rig.WantRefusal(m.T, rig.Command(m.At(args...)...), text)
}

func wantIn(t *testing.T, output string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(output, text) {
			t.Errorf("want %q in\n%s", text, output)
		}
	}
}

func TestVolumeCommands(t *testing.T) {
	m := rig.NewMember(t, "a").Start()
	m.Coda("volume", "create", "models", "--set", "capacity=1Gi", "--set", "resolvers=*.log:Append, *.{md,txt}:MergeText,[,:]*:PreferLocal")
	m.Coda("volume", "set", "models", "--set", "capacity=2Ki")
	m.Coda("volume", "snapshot", "models", "monday")
	m.Coda("volume", "clone", "monday", "trial")
	m.Coda("volume", "set", "trial", "--set", "resolvers=")
	wantIn(t, m.Coda("volume", "list"), "2.0 KiB", "snapshot of models", "clone of monday")
	m.Coda("volume", "delete", "monday")
	var volumes []struct {
		Name, Resolvers string
		Capacity        int64
	}
	rig.Check(t, json.Unmarshal([]byte(m.Coda("volume", "list", "-o", "json")), &volumes))
	if len(volumes) != 2 || volumes[0].Capacity != 2048 || volumes[0].Resolvers != "*.log:Append,*.{md,txt}:MergeText,[,:]*:PreferLocal" || volumes[1].Resolvers != "" {
		t.Errorf("the volumes are %+v", volumes)
	}

	wantRefusal(m, `volume "modls" is not on `+m.Address+"; it has: models, trial", "volume", "delete", "modls")
	wantRefusal(m, "exists already", "volume", "create", "models")
	wantRefusal(m, "cannot name a volume", "volume", "create", "a/b")
	wantRefusal(m, "the settings are: ", "volume", "create", "v", "--set", "size=1Gi")
	wantRefusal(m, "is not a size", "volume", "create", "v", "--set", "capacity=much")
	wantRefusal(m, `unknown resolver "Merge"`, "volume", "create", "v", "--set", "resolvers=*:Merge")
	wantRefusal(m, "names no resolver", "volume", "create", "v", "--set", "resolvers=*.log")
	rig.WantRefusal(t, rig.Command(m.Args()...), "another process is using it")
	rig.WantRefusal(t, rig.Command("fsck", "--data", m.Data), "another process is using it")
	rig.WantRefusal(t, rig.Command(append(rig.NewMember(t, "b").Args(), "--peers", "b=h:1,b=h:2")...), "listed twice")
	m.Stop()
	wantRefusal(m, "cannot reach Vice at "+m.Address, "volume", "list")
}

func TestBackupWithTar(t *testing.T) {
	_, err := exec.LookPath("tar")
	rig.Need(t, "tar", err)
	m := rig.NewMember(t, "a").Start()
	in, out := rig.Folder{T: t, Dir: t.TempDir()}, rig.Folder{T: t, Dir: t.TempDir()}
	files := rig.Files{"d/big": rig.Noise(1, 1<<20), "odd\xff name": "x", strings.Repeat("long/", 40) + "f": "y"}
	in.WriteAll(files)
	backup := filepath.Join(t.TempDir(), "backup.tar")
	in.Shell(`tar cf "$1" .`, backup)

	stream, err := os.Open(backup)
	rig.Check(t, err)
	defer stream.Close()
	cmd := rig.Command(m.At("volume", "import", "v")...)
	cmd.Stdin = stream
	said, err := cmd.CombinedOutput()
	rig.Check(t, err)
	wantIn(t, string(said), "Imported 45 entries and 1.0 MiB")

	m.Coda("volume", "export", "v", backup)
	wantRefusal(m, `volume "w" is not on`, "volume", "export", "w", backup) // and leaves the file alone
	out.Shell(`tar xf "$1"`, backup)
	out.WantTree(files)
}

func TestGrowShrinkAndRecoverCommands(t *testing.T) {
	g := rig.Group{rig.NewMember(t, "a"), rig.NewMember(t, "b"), rig.NewMember(t, "c")}
	var list []string
	for _, m := range g {
		m.Flags, list = []string{"--join"}, append(list, m.Name+"="+m.Address)
		m.Start()
	}
	g[0].Coda("vice", "members", "found", list[0])
	g[0].Coda("volume", "create", "v")
	wantIn(t, g[0].Coda("vice", "members", "set", strings.Join(list, ",")), "Leader", "Voter")
	g.Settle()
	g[0].Coda("vice", "hand-over", "b")
	var state protocol.Group
	rig.Check(t, json.Unmarshal([]byte(g[1].Coda("vice", "members", "-o", "json")), &state))
	if state.Leader != "b" || len(state.Members) != 3 {
		t.Errorf("the group is %+v", state)
	}
	g[0].Coda("vice", "members", "set", list[2]) // asks a member that leaves
	g[2].Coda("vice", "members", "set", strings.Join(list, ","))
	g.Settle()

	for _, m := range g {
		m.Kill()
	}
	rig.WantRefusal(t, rig.Command("vice", "recover", "--data", g[1].Data), "--accept-loss")
	wantIn(t, rig.Coda(t, "vice", "recover", "--data", g[1].Data, "--accept-loss"), "Recovered 1 volume.")
	wantIn(t, g[1].Start().Coda("vice", "members"), "it does not answer")
	g[1].Coda("volume", "create", "w")
	for _, m := range g.Without(g[1]) {
		rig.Check(t, os.RemoveAll(m.Data))
		m.Start()
	}
	wantIdentical(g)
}

func TestFsckFindsDamage(t *testing.T) {
	for _, victim := range []string{"chunks/packs/*/*.pack", "store/*.sst", "chunks/index/*.sst"} {
		m := rig.NewMember(t, "a").Start()
		source := rig.Folder{T: t, Dir: t.TempDir()}
		source.Write("f", rig.Noise(1, 1<<20))
		source.Shell("tar cf in.tar f")
		m.Coda("volume", "import", "v", source.Path("in.tar"))
		m.Stop()
		wantIn(t, rig.Coda(t, "fsck", "--data", m.Data), "Checked 1 volume, 2 objects")

		paths, err := filepath.Glob(filepath.Join(m.Data, victim))
		rig.Check(t, err)
		for _, path := range paths {
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			rig.Check(t, err)
			_, err = file.WriteAt([]byte("damage"), 100)
			rig.Check(t, errors.Join(err, file.Close()))
		}
		if _, err := rig.Run(rig.Command("fsck", "--data", m.Data)); err == nil || !strings.Contains(err.Error(), "corrupt") {
			t.Errorf("with damage in %s, fsck gave %v", victim, err)
		}
	}
}
