package protocol

import (
	"fmt"
	"strings"
)

// ParseResolvers reads GLOB:RESOLVER,… where a glob may hold commas and colons.
func ParseResolvers(text string) (rules []ResolverRule, err error) {
	if strings.TrimSpace(text) == "" {
		return nil, nil
	}
	for _, rule := range splitGlobs(text) {
		colon := strings.LastIndexByte(rule, ':')
		if colon < 0 {
			return nil, fmt.Errorf("%q names no resolver; write it like *.log:Append", rule)
		}
		rules = append(rules, ResolverRule{
			Glob: strings.TrimSpace(rule[:colon]), Resolver: Resolver(strings.TrimSpace(rule[colon+1:])),
		})
	}
	return rules, nil
}

// splitGlobs cuts text at the commas that are not escaped or within brackets.
func splitGlobs(text string) (parts []string) {
	start, depth, inClass := 0, 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case inClass || c == '[':
			inClass = c != ']'
		case c == '{':
			depth++
		case c == '}':
			depth--
		case c == ',' && depth <= 0:
			parts, start = append(parts, text[start:i]), i+1
		}
	}
	return append(parts, text[start:])
}
