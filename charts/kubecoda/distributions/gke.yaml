# GKE Standard. Autopilot refuses privileged pods. An upgrade of a node pool replaces the nodes and
# their disks: see "Retire and delete" in the manual.
vice:
  storage:
    # It makes each disk in the zone of its server, so that a group spreads over zones.
    storageClassName: standard-rwo
