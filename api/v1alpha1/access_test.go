package v1alpha1

import "testing"

func TestNamespaceAccess(t *testing.T) {
	for _, c := range []struct {
		rules      []NamespaceAccess
		own, other AccessMode
	}{
		{nil, ReadWrite, NoAccess},
		{[]NamespaceAccess{{Name: "third"}}, ReadWrite, NoAccess},
		{[]NamespaceAccess{{Name: "*", Mode: ReadOnly}}, ReadWrite, ReadOnly},
		{[]NamespaceAccess{{Name: "*"}, {Name: "own", Mode: ReadOnly}}, ReadOnly, ReadWrite},
		{[]NamespaceAccess{{Name: "other", Mode: ReadOnly}, {Name: "*"}}, ReadWrite, ReadOnly},
	} {
		volume := CodaVolume{Spec: CodaVolumeSpec{Access: Access{Namespaces: c.rules}}}
		volume.Namespace = "own"
		if own, other := volume.NamespaceAccess("own"), volume.NamespaceAccess("other"); own != c.own || other != c.other {
			t.Errorf("%+v: got %q and %q", c, own, other)
		}
	}
}

func TestNodeAccess(t *testing.T) {
	shop := map[string]string{"kind": "shop"}
	volume := CodaVolume{Spec: CodaVolumeSpec{Access: Access{Nodes: []NodeAccess{
		{Name: "a"}, {Selector: shop, Mode: ReadOnly}, {Name: "b"}, {Name: "*@ship", Mode: ReadOnly},
	}}}}
	for _, c := range []struct {
		node   string
		labels map[string]string
		want   AccessMode
	}{
		{"a", shop, ReadWrite}, {"b", shop, ReadOnly}, {"b", nil, ReadWrite}, {"c", nil, NoAccess},
		{"a@ship", nil, ReadOnly}, {"a@boat", nil, NoAccess}, {"", nil, NoAccess},
	} {
		if got := volume.NodeAccess(c.node, c.labels); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
