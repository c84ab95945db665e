// Package keeper lets mounts outlive Venus. The kernel ends a FUSE connection
// when its last descriptor closes, so a second process, the keeper, holds them
// too. Either process can then be replaced while the other runs.
//
// The keeper is upgraded apart from Venus, so it knows nothing of FUSE or of
// volumes, and its messages can only be added to. It talks only to processes of
// its own user.
//
// It also delivers Venus's invalidations. The kernel can block one, beyond the reach
// of SIGKILL, until some request is answered; a Venus that was killed at that moment
// could neither die nor be replaced. For the same reason a Venus with a keeper never
// uses its own mounts. If both processes die then, programs hang until the next
// start, which ends the old connection after 10 s without an answer.
//
// A kill at the wrong instant can leave the kernel holding one blob, whose disk
// space comes back at unmount.
package keeper
