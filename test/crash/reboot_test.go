package crash

import (
	"os"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

func TestKillAndThenACleanRebootLosesNoClosedFile(t *testing.T) {
	t.Parallel()
	site := rig.NewSite(t)
	a, disk := nodeOnDisk(t, site)
	large := rig.Noise(4, 3<<20)
	a.WriteAll(rig.Files{"rewritten": v1, "saved": v1, "log": large, "patched": large + "!", "removed": v1})
	a.Sync()
	a.Link.Cut()
	rig.Check(t, write(a.Path("synced"), 0, v1, true))

	a.WriteAll(rig.Files{"rewritten": v2, "d/new": v2, "large": large + "new", "empty": ""})
	a.Save("saved", v2)
	a.Append("log", "one")
	a.Append("log", "two")
	a.Remove("removed")
	rig.Check(t, writeAt(t, a.Path("patched"), 5, "patch"))
	rig.Check(t, os.Truncate(a.Path("synced"), 100))
	a.Mkdir("last") // the releases of the files come before it
	reboot(t, a, disk)

	want := rig.Files{
		"rewritten": v2, "saved": v2, "d/new": v2, "large": large + "new", "empty": "", "log": large + "onetwo",
		"patched": large[:5] + "patch" + large[10:] + "!", "synced": v1[:100],
	}
	a.Remove("last")
	a.WantTree(want)
	b := site.Node("b")
	rig.Converge(t, a, b)
	b.WantTree(want)
}
