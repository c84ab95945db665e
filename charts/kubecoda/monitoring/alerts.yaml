# Prometheus rules. What concerns a node comes from the operator where it can, since
# a node that is offline cannot be scraped.
groups:
- name: kubecoda
  rules:
  - alert: KubeCodaOldBacklog
    expr: time() - kubecoda_operator_node_pending_since_timestamp_seconds > 3600
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: Node {{ $labels.node }} has changes that are {{ $value | humanizeDuration }} old and not at Vice.
      description: Its disk has the only copy. `kubectl coda status` says why they wait.
  - alert: KubeCodaNodeSilent
    expr: time() - kubecoda_operator_node_last_contact_timestamp_seconds > 3 * 3600
    for: 5m
    labels: {severity: info}
    annotations:
      summary: Node {{ $labels.node }} has not reported for {{ $value | humanizeDuration }}.
      description: Its backlog is unknown. Do not retire it until `kubectl coda sync --node {{ $labels.node }}` succeeds.
  - alert: KubeCodaHoardIncomplete
    expr: kubecoda_operator_profile_hoarded == 0
    for: 1h
    labels: {severity: warning}
    annotations:
      summary: HoardProfile {{ $labels.profile }} is not complete on every node that it selects.
      description: Such a node lacks files when it goes offline. `kubectl coda hoard status -A` says which, and why.
  # A cache is meant to be full. Its room counts all that can be evicted, and its disk.
  - alert: KubeCodaCacheNearlyFull
    expr: kubecoda_venus_cache_room_bytes / kubecoda_venus_cache_limit_bytes < 0.1
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: Only {{ $value | humanizePercentage }} of the cache on node {{ $labels.node }} is left for writes.
      description: Then they fail with ENOSPC. Restore the link, free room on its disk, or raise node.cache.size.
  - alert: KubeCodaNoQuorum
    # A hub's group has no members here, and is out of reach whenever the uplink is down.
    expr: kubecoda_operator_group_ready == 0 and kubecoda_operator_group_members > 0
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: VolumeStorageGroup {{ $labels.group }} has no quorum.
      description: Every node works as if offline. `kubectl describe vsg {{ $labels.group }}` shows the members.
  - alert: KubeCodaGroupDegraded
    expr: kubecoda_operator_group_ready_members < kubecoda_operator_group_members and kubecoda_operator_group_ready == 1
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: VolumeStorageGroup {{ $labels.group }} has only {{ $value }} members that are ready.
      description: It survives fewer failures. `kubectl describe vsg {{ $labels.group }}` shows the members.
  - alert: KubeCodaViceDiskNearlyFull
    expr: kubecoda_vice_disk_free_bytes / kubecoda_vice_disk_size_bytes < 0.1
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: The disk of {{ $labels.pod }} has {{ $value | humanizePercentage }} left.
      description: When it is full, changes wait on the nodes. Expand its claim, or delete snapshots.
  - alert: KubeCodaDataLost
    expr: kubecoda_vice_lost_versions > 0
    for: 15m
    labels: {severity: critical}
    annotations:
      summary: "{{ $labels.pod }} knows of {{ $value }} file versions that no member has whole."
      description: Find them with `coda fsck`, and write them again or restore them from a backup.
  - alert: KubeCodaConflicts
    expr: kubecoda_operator_volume_conflicts > 0
    for: 15m
    labels: {severity: info}
    annotations:
      summary: CodaVolume {{ $labels.volume }} has {{ $value }} open conflicts.
      description: Both sides are kept. `kubectl coda conflicts {{ $labels.volume }}` lists them.
  # Each is renewed with a third of its life left, so this means that renewal fails.
  - alert: KubeCodaNodeCertificateExpiring
    expr: kubecoda_operator_node_certificate_expiry_timestamp_seconds - time() < 7 * 86400
    for: 1h
    labels: {severity: warning}
    annotations:
      summary: A certificate of node {{ $labels.node }} expires within a week, or has expired.
      description: The node gets a new one when it reaches the API server. Without one, its changes wait.
  - alert: KubeCodaViceCertificateExpiring
    expr: kubecoda_vice_certificate_expiry_timestamp_seconds - time() < 7 * 86400
    for: 1h
    labels: {severity: critical}
    annotations:
      summary: The certificate of {{ $labels.pod }} expires within a week, or has expired.
      description: No node will accept it then. The operator renews it; check that it runs.
  - alert: KubeCodaCAExpiring
    expr: kubecoda_operator_group_ca_expiry_timestamp_seconds - time() < 30 * 86400
    for: 1h
    labels: {severity: critical}
    annotations:
      summary: The CA of VolumeStorageGroup {{ $labels.group }} expires within 30 days.
      description: The operator does not renew a CA that you supply. Replace its Secret.
  - alert: KubeCodaOperatorDown
    expr: absent(kubecoda_operator_nodes)
    for: 15m
    labels: {severity: warning}
    annotations:
      summary: No KubeCoda operator is being scraped.
      description: Most other alerts cannot fire, and claims and certificates wait.
