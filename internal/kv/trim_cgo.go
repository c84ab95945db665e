package kv

/*
#include <malloc.h>

static void trim(void) {
#ifdef __GLIBC__
	malloc_trim(0);
#endif
}
*/
import "C"

// trim gives the system the blocks that Pebble has freed. With cgo they are malloc's,
// which would keep them.
func trim() { C.trim() }
