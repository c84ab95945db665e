package venus

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/kubecoda/kubecoda/internal/control"
)

// Metrics returns the metrics of the cache, and of each volume by its name.
func (v *Venus) Metrics() prometheus.Collector { return prometheus.CollectorFunc(v.collect) }

func (v *Venus) collect(out chan<- prometheus.Metric) {
	metric := func(kind prometheus.ValueType, name, help string, value int64, volume ...string) {
		desc := prometheus.NewDesc("kubecoda_venus_"+name, help, []string{"volume"}[:len(volume)], nil)
		out <- prometheus.MustNewConstMetric(desc, kind, float64(value), volume...)
	}
	const gauge, counter = prometheus.GaugeValue, prometheus.CounterValue
	cache := v.space.Report()
	metric(gauge, "cache_bytes", "Disk space of the cached files.", cache.Used)
	metric(gauge, "cache_limit_bytes", "The most that the cached files may take.", cache.Limit)
	metric(gauge, "cache_room_bytes", "What programs can still write, after evicting all that may be evicted.", max(cache.Room, 0))
	metric(gauge, "unevictable_bytes", "Disk space of the files that Vice has yet to get.", cache.Used-(cache.Room-cache.Free))
	metric(gauge, "cache_objects", "Files and directories that the cache knows of.", cache.Objects)
	for _, name := range v.Volumes() {
		a, err := v.find(name)
		if err != nil {
			continue
		}
		status, err := a.volume.Status()
		if err != nil {
			continue
		}
		var connected, since int64
		if a.state() != control.Disconnected {
			connected = 1
		}
		if status.PendingRecords > 0 {
			since = status.Log.Since.Unix()
		}
		metric(gauge, "connected", "1 if the volume is in touch with Vice.", connected, name)
		metric(gauge, "pending_records", "Changes that Vice has yet to get.", status.PendingRecords, name)
		metric(gauge, "pending_bytes", "Length of the files with such changes.", status.PendingBytes, name)
		metric(gauge, "pending_since_seconds", "When the oldest such change was made, or 0.", since, name)
		metric(counter, "misses_total", "Files and listings that programs had to wait for.", status.Misses, name)
		metric(counter, "offline_misses_total", "Those that they wanted while Vice could not be reached.", status.OfflineMisses, name)
		metric(counter, "fetched_bytes_total", "Length of the files that have been brought into the cache.", status.FetchedBytes, name)
		scrub := a.volume.Scrubber.Report()
		metric(counter, "scrubbed_bytes_total", "Bytes of cached files that the scrub has read.", scrub.CheckedBytes, name)
		metric(counter, "damaged_total", "Chunks or whole copies that were found damaged.", scrub.Damaged, name)
		metric(counter, "mended_total", "Those that were fetched again at once.", scrub.Mended, name)
		if !scrub.LastPass.IsZero() {
			metric(gauge, "scrub_ended_seconds", "When the scrub last finished a pass.", scrub.LastPass.Unix(), name)
		}
		if hoard, err := a.hoard.Report(); err == nil {
			metric(gauge, "hoard_wanted_bytes", "Length of the hoarded files.", hoard.WantedBytes, name)
			metric(gauge, "hoard_cached_bytes", "Length of those whose current versions are cached.", hoard.CachedBytes, name)
		}
	}
}
