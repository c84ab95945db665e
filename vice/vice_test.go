package vice_test

import (
	"bytes"
	"testing"

	"github.com/kubecoda/kubecoda/internal/content"
	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/rpc"
	"github.com/kubecoda/kubecoda/vice"
)

func TestLoneMemberRestartsOnAnotherAddress(t *testing.T) {
	config := vice.Config{DataDir: t.TempDir(), Listen: "127.0.0.1:0", Insecure: true}
	data := bytes.Repeat([]byte("coda"), 1<<18)
	var ref content.Ref
	for round := range 2 {
		server, err := vice.Start(config)
		if err != nil {
			t.Fatal(err)
		}
		client, err := rpc.Dial(t.Context(), []string{server.Addr()}, rpc.Security{Insecure: true})
		if err != nil {
			t.Fatal(err)
		}
		if round == 0 {
			v, _ := client.CreateVolume(t.Context(), "v", protocol.Settings{})
			if ref, err = content.Save(t.Context(), client.Chunks(v.ID), bytes.NewReader(data), int64(len(data))); err != nil {
				t.Fatal(err)
			}
		}
		v, _ := client.Volume(t.Context(), "v")
		if got, err := content.ReadAll(t.Context(), client.Chunks(v.ID), ref); !bytes.Equal(got, data) {
			t.Fatal(err)
		}
		client.Close()
		server.Close()
	}
}
