// Package manual tests that the Markdown pages and the repository agree: links
// lead somewhere, and the architecture page names the packages that there are.
package manual
