package volume

import "github.com/kubecoda/kubecoda/venus/internal/cache"

const stalled = "it fits in no batch, though nothing holds it back; this is a fault in KubeCoda"

// reportStall is for when a round has found nothing to send. Records may then be
// waiting only for a hold, a draft or their age. If they are not, the first is held,
// so that people see it and rounds keep trying. The caller holds the lock.
func (v *Volume) reportStall() {
	if v.meta.Extent().Count == 0 || len(v.outbox.holds) > 0 || v.isAgeing() {
		return
	}
	for _, f := range v.files {
		if f.draft {
			return
		}
	}
	_ = v.meta.View(func(c *cache.Cache) error { // the next round meets any failure of the store
		for first := range c.Log.From(0) {
			v.hold(first.Record.Object, failedRetry, stalled)
			break
		}
		return nil
	})
	v.config.Logger.Error("the log does not drain; coda log shows and exports it", "records", v.meta.Extent().Count, "reason", stalled)
}
