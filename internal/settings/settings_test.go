package settings

import (
	"reflect"
	"strings"
	"testing"

	"github.com/kubecoda/kubecoda/internal/protocol"
)

func set(text string) (s protocol.Settings, err error) {
	key, value, _ := strings.Cut(text, "=")
	err = Set(&s, key, value)
	return s, err
}

func TestSettingsAreReadAsMeant(t *testing.T) {
	for text, want := range map[string]protocol.Settings{
		"locks=cluster":            {Locks: protocol.ClusterLocks},
		"writemode=":               {},
		"write-mode= writethrough": {WriteMode: protocol.WriteThrough},
		"capacity=1.5 GiB":         {Capacity: 3 << 29},
		"capacity=unlimited":       {},
		"access=a:rw,*:RO":         {Access: protocol.Access{Nodes: map[string]protocol.Permission{"a": protocol.ReadWrite}, Others: protocol.ReadOnly}},
		"PeerFetch=no":             {NoPeerFetch: true},
		"resolvers=*.{log, txt} : append, ./a:b/*:merge-text,": {Resolvers: []protocol.ResolverRule{
			{Glob: "*.{log,txt}", Resolver: protocol.Append}, {Glob: "/a:b/*", Resolver: protocol.MergeText},
		}},
	} {
		if got, err := set(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gave %+v, %v; want %+v", text, got, err, want)
		}
	}
}

func TestBadSettingsAreRefusedWithTheCause(t *testing.T) {
	for text, cause := range map[string]string{
		"lock=Node":                    "the settings are: access, capacity",
		"capacity=":                    "not a size",
		"access=,":                     "names no node",
		"resolvers=*.a,*.b:Append":     `"*.a" names no resolver`,
		"resolvers=*.a *.b:Append":     "put commas between them",
		"resolvers=logs/:Append":       `write "logs/**"`,
		"resolvers=*:Merge":            `unknown resolver "Merge"`,
		"resolvers=[:Append":           "is not a glob",
		"resolvers=*.{a,b:Append,*:No": "unknown resolver",
	} {
		if _, err := set(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gave %v; want an error with %q", text, err, cause)
		}
	}
}

// Lists that are accepted read the same once they have been printed.
func FuzzSet(f *testing.F) {
	for _, seed := range []string{`resolvers=*.{a, b}:append,[:,]\ :KeepBoth`, "access=a@s:readonly,*:None,", "capacity=1Gi", "locks=node"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		s, err := set(text)
		if err != nil {
			return
		}
		resolvers, access := FormatResolvers(s.Resolvers), FormatAccess(s.Access)
		if again, err := set("resolvers=" + resolvers); err != nil || !reflect.DeepEqual(again.Resolvers, s.Resolvers) {
			t.Errorf("%q gave %q, and that gave %q, %v", text, resolvers, again.Resolvers, err)
		}
		if again, err := set("access=" + access); err != nil || FormatAccess(again.Access) != access {
			t.Errorf("%q gave %q, and that gave %+v, %v", text, access, again.Access, err)
		}
	})
}
