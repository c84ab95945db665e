package parse

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

// Day is always 24 hours.
const Day = 24 * time.Hour

// durationTerm matches a number and its unit at the start of a text.
var durationTerm = regexp.MustCompile(`^([0-9.]+)\s*(\pL+)\s*`)

// timeUnit is so many of a unit that time.ParseDuration knows.
type timeUnit struct {
	times int64
	of    string
}

// timeUnits are the units that time.ParseDuration lacks.
var timeUnits = map[string]timeUnit{
	"sec": {1, "s"}, "second": {1, "s"},
	"min": {1, "m"}, "minute": {1, "m"},
	"hr": {1, "h"}, "hour": {1, "h"},
	"d": {24, "h"}, "day": {24, "h"},
	"w": {7 * 24, "h"}, "week": {7 * 24, "h"},
	"y": {365 * 24, "h"}, "year": {365 * 24, "h"},
}

// Duration reads a time that is not negative: 90s, 1h30m, 7d, 2 weeks. A year has 365 days.
func Duration(text string) (total time.Duration, _ error) {
	refuse := func(advice string) (time.Duration, error) {
		return 0, fmt.Errorf("%.100q is not a duration; %s", text, advice)
	}
	const usual = "write it with a unit, like 30s, 10m, 12h or 7d"
	rest := strings.TrimPrefix(strings.TrimSpace(text), "+")
	if rest == "0" {
		return 0, nil
	}
	for {
		term := durationTerm.FindStringSubmatch(rest)
		if term == nil {
			return refuse(usual)
		}
		number, name := term[1], term[2]
		if name == "M" {
			return refuse("M could be minutes or months, so write m for minutes, or count days like 30d")
		}
		name = strings.ToLower(name)
		unit, isKnown := timeUnits[strings.TrimSuffix(name, "s")]
		if !isKnown {
			unit = timeUnit{1, name}
		}
		part, err := time.ParseDuration(number + unit.of)
		if err != nil {
			return refuse(usual)
		}
		if int64(part) > int64(math.MaxInt64-total)/unit.times {
			return refuse("it must be below 292 years")
		}
		total += part * time.Duration(unit.times)
		if rest = rest[len(term[0]):]; rest == "" {
			return total, nil
		}
	}
}
