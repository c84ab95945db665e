package proxy

import (
	"strings"
	"testing"
)

func TestEnvironmentChoosesTheRoute(t *testing.T) {
	const hub = "hub.example:443"
	for _, c := range []struct{ proxy, noProxy, server, through string }{
		{"", "", hub, ""},
		{"http://gate:3128", "", hub, "gate:3128"},
		{" gate:3128\n", "", hub, "gate:3128"},
		{"HTTP://me:s%40cret@gate/", "", hub, "gate:80"},
		{"https://gate", "", hub, "gate:443"},
		{"socks5://[2001:db8::1]", "", "[2001:db8::2]:7243", "[2001:db8::1]:1080"},
		{"gate:3128", "other, .example", hub, ""},
		{"gate:3128", "10.0.0.0/8", "10.96.0.7:7243", ""},
		{"gate:3128", "10.0.0.0/8", "203.0.113.7:7243", "gate:3128"},
		{"gate:3128", "fc00::/7", "[fd00::7]:7243", ""},
		{"gate:3128", "", "[::1]:7243", ""},
		{"gate:3128", "", ":7243", ""},
		{"ftp://gate", "*", hub, ""},
	} {
		setEnvironment(t, c.proxy, c.noProxy)
		want := c.server
		if c.through != "" {
			want += " through the proxy " + c.through
		}
		if route, err := To(c.server); err != nil || route.String() != want {
			t.Errorf("%+v gives %q, %v", c, route, err)
		}
	}
}

func TestMalformedProxyIsRefusedWithoutItsPassword(t *testing.T) {
	for _, proxy := range []string{"ftp://me:secret@gate", "http://me:secret/1@gate", "http://me:1#secret@gate", "http://me:secret@", "me:secret@gate:port"} {
		setEnvironment(t, proxy, "")
		if route, err := To("hub.example:443"); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q gives %q, %v", proxy, route, err)
		}
	}
}

func setEnvironment(t *testing.T, proxy, noProxy string) {
	for name, value := range map[string]string{"HTTPS_PROXY": proxy, "NO_PROXY": noProxy, "https_proxy": "", "no_proxy": ""} {
		t.Setenv(name, value)
	}
}
