package cli

import (
	"reflect"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/settings"
)

func TestSetAccess(t *testing.T) {
	for text, want := range map[string]string{
		"":                                "*:ReadWrite",
		"b:ReadOnly, a@ship : ReadWrite":  "a@ship:ReadWrite,b:ReadOnly,*:None",
		"*:ReadOnly,*@ship:None":          "*@ship:None,*:ReadOnly",
		"a":                               "gives no permission",
		"a:readonly,":                     "a:ReadOnly,*:None",
		"a:read":                          "choose from [ReadWrite ReadOnly None]",
		"*:Everything":                    "choose from",
		"a:ReadOnly,a:ReadWrite":          "listed twice",
		"shop-*:ReadOnly":                 "cannot name a node",
		"a@ship@hub:ReadOnly,b:ReadWrite": "cannot name a site",
	} {
		flag := settingsFlag{}
		if err := flag.Set("access=" + text); err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v; want %q", text, err, want)
		} else if got := settings.FormatAccess(flag.apply(protocol.Settings{}).Access); err == nil && got != want {
			t.Errorf("%q gave %q; want %q", text, got, want)
		}
	}
}

func TestSetOnMissAndPeerFetch(t *testing.T) {
	flag := settingsFlag{}
	for _, bad := range []string{"onMiss=Never", "peerFetch=maybe", "peerFetch="} {
		if flag.Set(bad) == nil {
			t.Errorf("%s was accepted", bad)
		}
	}
	if flag.Set("onMiss=Wait") != nil || flag.Set("peerFetch=false") != nil ||
		!reflect.DeepEqual(flag.apply(protocol.Settings{}), protocol.Settings{OnMiss: protocol.WaitOnMiss, NoPeerFetch: true}) {
		t.Errorf("the settings are %+v", flag.apply(protocol.Settings{}))
	}
}

func TestSetOrdering(t *testing.T) {
	flag := settingsFlag{}
	if err := flag.Set("ordering=Strict"); err == nil || !strings.Contains(err.Error(), "[Ordered Independent]") {
		t.Errorf("an unknown ordering gives %v", err)
	}
	if err := flag.Set("ordering=Independent"); err != nil || flag.apply(protocol.Settings{}).Ordering != protocol.Independent {
		t.Errorf("the flag gives %+v and %v", flag.apply(protocol.Settings{}), err)
	}
}
