package bench

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/test/rig"
)

// mooseAddress is on the loopback device of a network namespace, as MooseFS refuses 127.0.0.1.
const mooseAddress = "192.0.2.1"

// moose is a MooseFS with one chunk server, and so one copy.
type moose struct {
	b *testing.B
	// holder is the process that keeps the network namespace.
	holder int
}

func newMoose(b *testing.B) moose {
	b.Helper()
	rig.NeedRoot(b)
	rig.NeedPrograms(b, "mfsmaster", "mfschunkserver", "mfsmount", "unshare", "nsenter", "ip")
	holder := exec.Command("unshare", "--net", "sh", "-ec", "ip link set lo up; ip address add $0/32 dev lo; echo; exec sleep infinity", mooseAddress)
	ready, err := holder.StdoutPipe()
	rig.Check(b, err)
	daemon(b, holder)
	_, err = ready.Read(make([]byte, 1))
	rig.Check(b, err)

	m, home := moose{b: b, holder: holder.Process.Pid}, rig.Folder{T: b, Dir: b.TempDir()}
	// By default the servers would run ahead of all else on the machine.
	common := "WORKING_USER = root\nWORKING_GROUP = root\nNICE_LEVEL = 0\nDISABLE_OOM_KILLER = 0\n"
	home.WriteAll(rig.Files{
		"master/metadata.mfs": "MFSM NEW", "chunkserver/": "", "chunks/": "",
		"exports":         "* / rw,alldirs,admin,maproot=0:0\n",
		"disks":           home.Path("chunks") + "\n",
		"master.cfg":      fmt.Sprintf("%sDATA_PATH = %s\nEXPORTS_FILENAME = %s\n", common, home.Path("master"), home.Path("exports")),
		"chunkserver.cfg": fmt.Sprintf("%sDATA_PATH = %s\nHDD_CONF_FILENAME = %s\nMASTER_HOST = %s\nMASTER_RECONNECTION_DELAY = 1\n", common, home.Path("chunkserver"), home.Path("disks"), mooseAddress),
	})
	daemon(b, m.command("mfsmaster", "-f", "-c", home.Path("master.cfg")))
	daemon(b, m.command("mfschunkserver", "-f", "-c", home.Path("chunkserver.cfg")))
	return m
}

func (m moose) command(args ...string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{"--net", "--target", strconv.Itoa(m.holder)}, args...)...)
}

// mount starts a client that has cached nothing.
func (m moose) mount() system {
	rig.Eventually(m.b, func() error {
		sockets, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", m.holder))
		if err == nil && !strings.Contains(string(sockets), fmt.Sprintf(":%X ", 9421)) {
			err = fmt.Errorf("mfsmaster does not listen:\n%s", sockets)
		}
		return err
	})
	s := mounted(m.b, "MooseFS", func(dir string) *exec.Cmd {
		return m.command("mfsmount", "-f", "-H", mooseAddress, "-o", "mfsnice=0", dir)
	})
	// The write waits for the chunk server.
	_, err := rig.Run(m.command("sh", "-ec", `cd "$0"; mfssetgoal 1 .; mfssettrashtime 0 .; echo >ready; rm ready`, s.Dir))
	rig.Check(m.b, err)
	return s
}

func moosefs(b *testing.B) system {
	b.Helper()
	return newMoose(b).mount()
}
