package gctune

/*
#include <malloc.h>
#include <stdlib.h>

// With cgo, Pebble takes its blocks from malloc. glibc gives each thread an arena, and
// goroutines move between threads, so every arena would grow towards the whole cache.
// The limit must be set before the first thread starts.
__attribute__((constructor)) static void share_one_arena(void) {
#ifdef __GLIBC__
	if (!getenv("MALLOC_ARENA_MAX")) mallopt(M_ARENA_MAX, 1);
#endif
}
*/
import "C"
