package control

import "time"

// What Venus uses where its configuration is silent, and so what the flags show.
const (
	DefaultCacheSize       = 10 << 30
	DefaultCacheObjects    = 2_000_000
	DefaultDisconnectAfter = 9 * time.Second
	DefaultAgeing          = 30 * time.Second
	DefaultScrubRate       = 8 << 20
	DefaultHoardInterval   = 10 * time.Minute
	// The weight and the cooling are those of the thesis.
	DefaultHoardWeight  = 0.75
	DefaultHoardCooling = 16
)
