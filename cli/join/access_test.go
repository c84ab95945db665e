package join

import (
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/api/v1alpha1"
)

func TestSiteGetsItsModeAndOthersKeepTheirs(t *testing.T) {
	const unchanged, refused = "", "refused"
	for _, c := range []struct{ rules, grant, want string }{
		{"", "v", unchanged},
		{"", "v:rw", unchanged},
		{"", " v: RO ", "*@ship=ReadOnly *=ReadWrite"},
		{"gpu=ReadWrite", "v", "gpu=ReadWrite *@ship=ReadWrite"},
		{"gpu=ReadWrite *=ReadOnly", "v", unchanged},
		{"gpu=ReadWrite *=ReadOnly", "v:rw", "gpu=ReadWrite *@ship=ReadWrite *=ReadOnly"},
		{"*@ship=ReadOnly *@shop=ReadOnly", "v", unchanged},
		{"*@ship=ReadOnly *@shop=ReadOnly", "v:ReadWrite", "*@shop=ReadOnly *@ship=ReadWrite"},
		{"*=ReadWrite *@ship=ReadOnly", "v:ro", "*@ship=ReadOnly *=ReadWrite"},
		{"bridge@ship=ReadWrite", "v", refused},
		{"bridge@ship=ReadWrite", "v:ro", "bridge@ship=ReadWrite *@ship=ReadOnly"},
	} {
		var volume v1alpha1.CodaVolume
		for rule := range strings.FieldsSeq(c.rules) {
			name, mode, _ := strings.Cut(rule, "=")
			volume.Spec.Access.Nodes = append(volume.Spec.Access.Nodes, v1alpha1.NodeAccess{Name: name, Mode: v1alpha1.AccessMode(mode)})
		}
		grant, err := ParseGrant(c.grant)
		if err != nil || grant.Volume != "v" {
			t.Fatalf("%q is %+v, %v", c.grant, grant, err)
		}
		var got []string
		rules, err := rulesFor(&volume, "ship", grant.Mode)
		for _, rule := range rules {
			got = append(got, rule.Name+"="+string(rule.Mode))
		}
		if err != nil {
			got = []string{refused}
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("%+v gives %q", c, got)
		}
	}
}
