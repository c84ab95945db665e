// Package keeper lets mounts outlive Venus. The kernel ends a FUSE connection
// when its last descriptor closes, so a second process, the keeper, holds them
// too. Either process can then be replaced while the other runs.
//
// The keeper is upgraded apart from Venus, so it knows nothing of FUSE or of
// volumes, and its messages can only be added to.
package keeper
