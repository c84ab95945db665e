package parse

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
)

// Unlimited is what coda prints, and Limit and Rate read, for the limit 0.
const Unlimited = "unlimited"

// sizeBound is above every size, and leaves room to add two of them.
const sizeBound = 1 << 62

// Size reads a number of bytes, as Kubernetes or as people write it: 10Gi, 1.5 GiB,
// 10GB, 500K. A unit with an i is a power of 1024, and any other a power of 1000.
func Size(text string) (int64, error) {
	refuse := func(advice string) (int64, error) { return 0, fmt.Errorf("%.100q is not a size; %s", text, advice) }
	const usual = "write it like 500Mi, 10GB or 1.5 TiB"
	if n, err := Int(text); err == nil && n >= 0 && n < sizeBound {
		return n, nil
	}
	size := strings.TrimPrefix(strings.TrimSpace(text), "+")
	unit := strings.TrimSpace(strings.TrimLeft(size, "0123456789."))
	bytes, err := humanize.ParseBytes(size)
	switch {
	case strings.Contains(size, ","):
		return refuse("a comma can mark decimals or thousands, so use a point for the first and nothing for the second")
	case err != nil:
		return refuse(usual)
	case unit == "m":
		return refuse("to Kubernetes m is a thousandth of a byte, so write M or Mi")
	case bytes >= sizeBound:
		return refuse("it must be below 4 EiB")
	case strings.Contains(size, ".") && (unit == "" || strings.EqualFold(unit, "B")):
		return refuse("a fraction needs a unit, like 1.5Gi")
	case bytes == 0 && strings.ContainsAny(size, "123456789"):
		return refuse("it is less than a byte")
	}
	return int64(bytes), nil
}

// Limit is Size for a bound that can be left off, which gives 0.
func Limit(text string) (int64, error) {
	if _, isOff := Match(text, Unlimited, "none"); isOff {
		return 0, nil
	}
	return Size(text)
}

// Rate is Limit for bytes a second. It also reads 1MB/s, and bits: 8 Mbit/s or 8Mbps.
func Rate(text string) (int64, error) {
	amount := strings.TrimSuffix(strings.TrimSpace(text), "/s")
	if bytes, isPerSecond := strings.CutSuffix(amount, "Bps"); isPerSecond {
		amount = bytes + "B"
	}
	for _, unit := range []string{"bit", "bits", "bps"} {
		if bits, isInBits := strings.CutSuffix(amount, unit); isInBits {
			n, err := Size(bits + "B")
			if err != nil {
				return 0, fmt.Errorf("%.100q is not a rate; write it like 1MB/s or 8Mbit/s", text)
			}
			return (n + 7) / 8, nil
		}
	}
	rate, err := Limit(amount)
	if err == nil && strings.HasSuffix(amount, "b") {
		return 0, fmt.Errorf("%.100q could be in bits or in bytes; write it like 1MB/s or 8Mbit/s", text)
	}
	return rate, err
}
