// Package gateway tests nodes that reach Vice through real proxies, through a router
// that goes by SNI, and over IPv6. The tests run in a network namespace of their own.
package gateway
