package parse

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// The ports at which Vice and a node's peers listen unless they are told otherwise.
const (
	VicePort = 7243
	PeerPort = 7244
)

// hostName matches names and IPv4 addresses, and no bare number, which is more likely a port.
var hostName = regexp.MustCompile(`^[\w.-]*[A-Za-z.][\w.-]*$`)

// Address reads HOST:PORT, or a HOST alone at usualPort, and returns HOST:PORT.
// An empty HOST before a port is this machine.
func Address(text string, usualPort uint16) (string, error) { return readAddress(text, usualPort, 1) }

// ListenAddress is Address for a server's own. It also reads a PORT alone, and the port 0,
// which is any that is free.
func ListenAddress(text string, usualPort uint16) (string, error) {
	if port, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16); err == nil {
		text = fmt.Sprint(":", port)
	}
	return readAddress(text, usualPort, 0)
}

func readAddress(text string, usualPort, leastPort uint16) (string, error) {
	refuse := func(cause string) (string, error) {
		return "", fmt.Errorf("%.300q is not an address: %s; write it as HOST:PORT, such as host.example:%d", text, cause, usualPort)
	}
	address := strings.TrimSpace(text)
	host, port, err := net.SplitHostPort(address)
	hasPort := err == nil
	if !hasPort {
		host, port = address, strconv.Itoa(int(usualPort))
		if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
			host = host[1 : len(host)-1]
		}
	}
	_, notIP := netip.ParseAddr(host)
	isHost := hostName.MatchString(host) || notIP == nil && !strings.ContainsAny(host, "[]") || host == "" && hasPort
	number, err := strconv.ParseUint(port, 10, 16)
	switch {
	case strings.Contains(address, "://"):
		return refuse("it is a URL")
	case !isHost:
		return refuse("it names no host")
	case err != nil || number < uint64(leastPort):
		return refuse("it has no port from 1 to 65535")
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}

// Addresses reads any number of addresses, with commas or spaces between them.
func Addresses(text string, usualPort uint16) (addresses []string, _ error) {
	for item := range strings.FieldsSeq(strings.ReplaceAll(text, ",", " ")) {
		address, err := Address(item, usualPort)
		if err != nil {
			return nil, err
		}
		addresses = append(addresses, address)
	}
	return addresses, nil
}
