package parse

import (
	"fmt"
	"math"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/dustin/go-humanize"
)

// check wants each of good to give its value, and each of bad an error with its cause.
func check[T comparable](t *testing.T, read func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := read(text); got != want || err != nil {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
	}
	for text, cause := range bad {
		if got, err := read(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gave %v, %v; want an error with %q", text, got, err, cause)
		}
	}
}

func TestInt(t *testing.T) {
	check(t, Int, map[string]int64{"0100": 100, "09": 9, "\t5\n": 5, "-1": -1, "1_000": 1000, "1e+06": 1e6, "500.0": 500},
		map[string]string{"": "whole", "1.5": "whole", "1.000": "whole", "1,000": "whole", "0x10": "whole", "1e-1": "whole", "1e30": "whole"})
}

func TestSize(t *testing.T) {
	check(t, Size, map[string]int64{
		"10GB": 10e9, "10GiB": 10 << 30, "10Gi": 10 << 30, "1.5 GiB": 3 << 29, "500K": 500e3, "500k": 500e3, "500mb": 500e6, "2t": 2e12,
		"0": 0, "0 B": 0, "0100": 100, "12 B": 12, " 4Ki\n": 4096, "1\u00a0MiB": 1 << 20, ".5Gi": 1 << 29, "1.073741824e+09": 1 << 30, "1E": 1e18,
	}, map[string]string{
		"": "not a size", "lots": "not a size", "-1Gi": "not a size", "-1": "not a size", "5u": "not a size", Unlimited: "not a size",
		"500m": "write M or Mi", "1,5 GiB": "comma", "1,500MB": "comma", "0.5": "needs a unit", "4Ei": "below 4 EiB", "0.0001k": "less than a byte",
	})
	check(t, Limit, map[string]int64{Unlimited: 0, "None": 0, "1k": 1000}, nil)
}

func TestRate(t *testing.T) {
	check(t, Rate, map[string]int64{
		"4k": 4000, "1MB/s": 1e6, "1 MiB/s": 1 << 20, "2MBps": 2e6, "8 Mbit/s": 1e6, "8mbit": 1e6, "8Mbps": 1e6, "1 bit/s": 1, Unlimited: 0,
		humanize.SIWithDigits(2.4e6, 1, "bit/s"): 300e3,
	}, map[string]string{"8Mb": "bits or in bytes", "8Mb/s": "bits or in bytes", "1MB/h": "not a size", "bit": "not a rate"})
}

func TestDuration(t *testing.T) {
	check(t, Duration, map[string]time.Duration{
		"7d": 7 * Day, "1d12h": 36 * time.Hour, "1.5d": 36 * time.Hour, "2 Weeks": 14 * Day, "1y": 365 * Day, "1h 30min": 90 * time.Minute,
		"0": 0, "0s": 0, " 30 s ": 30 * time.Second, "250ms": 250 * time.Millisecond, "5µs": 5 * time.Microsecond, "12H": 12 * time.Hour,
	}, map[string]string{
		"": "with a unit", "30": "with a unit", "1h30": "with a unit", "-1s": "with a unit", "1,5h": "with a unit", "1 month": "with a unit",
		"6M": "minutes or months", "300y": "below 292 years",
	})
}

func TestChoice(t *testing.T) {
	mode := func(text string) (string, error) { return Choice("mode", text, "WriteBack", "WriteThrough") }
	check(t, mode, map[string]string{"writeback": "WriteBack", "write-through\n": "WriteThrough", "WRITE_BACK": "WriteBack"},
		map[string]string{"write": `mode cannot be "write"; choose from [WriteBack WriteThrough]`, "": "choose from"})
	check(t, Bool, map[string]bool{"True": true, "yes": true, "OFF": false, "0": false}, map[string]string{"": "neither", "maybe": "neither"})
}

func TestAddresses(t *testing.T) {
	joined := func(text string) (string, error) {
		addresses, err := Addresses(text, VicePort)
		return strings.Join(addresses, " "), err
	}
	check(t, joined, map[string]string{
		"vice": "vice:7243", "a:1, b:02,": "a:1 b:2", "a\nb c": "a:7243 b:7243 c:7243", "10.0.4.7": "10.0.4.7:7243", ":9": ":9", ",": "",
		"::1": "[::1]:7243", "[::1]": "[::1]:7243", "[fe80::1%eth0]:9": "[fe80::1%eth0]:9",
	}, map[string]string{
		"https://vice:7243": "URL", "7243": "no host", "a:1;b:2": "no host", "a=b:1": "no host", "[]": "no host",
		"vice:": "no port", "vice:0": "no port", "vice:70000": "no port", "vice:http": "no port",
	})
}

// fuzz wants whatever read accepts to be valid, and to read the same once it has been printed.
func fuzz[T comparable](f *testing.F, read func(string) (T, error), isValid func(T) bool, seeds ...string) {
	f.Helper()
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		value, err := read(text)
		if err != nil {
			return
		}
		if again, err := read(fmt.Sprint(value)); err != nil || again != value || !isValid(value) {
			t.Errorf("%q gave %v, and that gave %v, %v", text, value, again, err)
		}
	})
}

func FuzzRate(f *testing.F) {
	fuzz(f, Rate, func(n int64) bool { return n >= 0 && n < sizeBound }, "1.5 GiB", "8Mbit/s", "1e+09", "3.99Ei", strconv.Itoa(math.MaxInt64), Unlimited)
}

func FuzzDuration(f *testing.F) {
	fuzz(f, Duration, func(d time.Duration) bool { return d >= 0 }, "1d12h", "1.5 weeks", "292y1y", "1.5µs", ".s")
}

func FuzzAddress(f *testing.F) {
	fuzz(f, func(text string) (string, error) { return Address(text, VicePort) }, func(address string) bool {
		_, port, err := net.SplitHostPort(address)
		return err == nil && port != "0"
	}, "vice", "vice:1", "[::1]", "fe80::1%e]", ":1")
}

func FuzzListenAddress(f *testing.F) {
	for _, seed := range []string{"7000", "0.0.0.0", "[::]:0", ":", "[10.0.0.1]:7244", "99999"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		address, err := ListenAddress(text, VicePort)
		if again, againErr := ListenAddress(address, PeerPort); err == nil && (againErr != nil || again != address) {
			t.Errorf("%q gives %q, which gives %q, %v", text, address, again, againErr)
		}
	})
}
