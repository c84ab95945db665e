package settings

import (
	"fmt"
	"strings"

	"github.com/kubecoda/kubecoda/internal/glob"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// parseResolvers reads GLOB:RESOLVER,… where a glob may hold commas and colons.
func parseResolvers(text string) (rules []protocol.ResolverRule, _ error) {
	for _, rule := range glob.Split(text) {
		colon := strings.LastIndexByte(rule, ':')
		if colon < 0 {
			return nil, fmt.Errorf("%.100q names no resolver; write it like *.log:Append", rule)
		}
		more, err := ResolverRules(rule[:colon], rule[colon+1:])
		if err != nil {
			return nil, err
		}
		rules = append(rules, more...)
	}
	return rules, nil
}

// ResolverRules returns a rule for each of the globs in a list.
func ResolverRules(globs, resolver string) (rules []protocol.ResolverRule, _ error) {
	chosen, isKnown := parse.Match(resolver, protocol.Resolvers()...)
	if !isKnown {
		return nil, fmt.Errorf("unknown resolver %.100q; choose from %v", resolver, protocol.Resolvers())
	}
	parsed, err := glob.Parse(globs)
	if err != nil {
		return nil, err
	}
	for _, one := range parsed {
		if strings.HasSuffix(one, "/") {
			return nil, fmt.Errorf("a resolver is for files, and %q matches none; for all in the directory, write %q", one, one+"**")
		}
		rules = append(rules, protocol.ResolverRule{Glob: one, Resolver: chosen})
	}
	return rules, nil
}

// FormatResolvers writes rules as Set reads them.
func FormatResolvers(rules []protocol.ResolverRule) string {
	parts := make([]string, len(rules))
	for i, rule := range rules {
		parts[i] = rule.Glob + ":" + string(rule.Resolver)
	}
	return strings.Join(parts, ",")
}
