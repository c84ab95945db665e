package cli

import (
	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/venus"
)

// registerCacheFlags adds the flags that say what a node's cache keeps.
func registerCacheFlags(cmd *cobra.Command, config *venus.Config) {
	flags := cmd.Flags()
	flags.Int64Var(&config.CacheObjects, "cache-objects", control.DefaultCacheObjects, "most files and directories that the cache knows of")
	flags.Var((*rateFlag)(&config.ScrubRate), "scrub-rate", "bytes a second at which cached files are checked, for a hundredth of the time; at least 4k (default: 8Mi)")
	config.HoardWeight = flags.Float64("hoard-weight", control.DefaultHoardWeight, "how much being hoarded counts against having been used, from 0 to 1")
	flags.IntVar(&config.HoardCooling, "hoard-cooling", control.DefaultHoardCooling, "opens of other files that cost a file one of its 1000 points for recent use")
	flags.DurationVar(&config.HoardInterval, "hoard-interval", control.DefaultHoardInterval, "longest time between hoard walks")
}
