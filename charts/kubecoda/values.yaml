# One image runs the operator, Vice, the CSI controller and the node plugin.
image:
  repository: kubecoda
  # Empty means the chart's appVersion.
  tag: ""
  # With Always, the plugin cannot restart on a node that is offline.
  pullPolicy: IfNotPresent
  # Names of Secrets in the release's namespace.
  pullSecrets: []

# The proxy through which the operator and the nodes reach a hub.
proxy:
  # Such as http://proxy.example.com:3128. Empty means none.
  url: ""
  # In place of url, for one that has a password: a Secret in the release's namespace with the key url.
  secretName: ""
  # Hosts, domains and ranges that are dialled directly, besides the API server. They must cover this
  # cluster's Services if it has a Vice of its own. These are the private ranges, and GKE's for Services.
  noProxy: [10.0.0.0/8, 172.16.0.0/12, 192.168.0.0/16, 100.64.0.0/10, 34.118.224.0/20, "fc00::/7"]

operator:
  # One leads; the others stand by.
  replicas: 1
  # Nodes that have the same value of this label fetch contents from each other.
  siteLabel: topology.kubernetes.io/zone
  resources:
    requests:
      cpu: 10m
      memory: 64Mi
  # Keep the operator on nodes that stay connected. It prefers control-plane nodes. The rollout
  # and the chart's hooks have the same placement and resources.
  nodeSelector: {}
  tolerations:
  - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}

# The VolumeStorageGroup named default. It outlives `helm uninstall`.
vice:
  enabled: true
  # 1, 3 or 5 servers, each on a node of its own. It can be changed at any time.
  replicas: 1
  # Let servers share a node when there are too few, at the risk of the data.
  shareNodes: false
  # Fixed once the group exists.
  storage:
    size: 10Gi
    # null means the cluster's default class; "" means no class.
    storageClassName: null
  resources:
    requests:
      cpu: 50m
      memory: 128Mi
  # Keep Vice on nodes that stay connected. It prefers control-plane nodes.
  nodeSelector: {}
  tolerations:
  - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}

# The StorageClass for claims. Kubernetes refuses a change to its reclaimPolicy or
# parameters: delete the class first, which leaves its volumes as they are.
storageClass:
  enabled: true
  name: kubecoda
  # Make it the cluster's default. Vice's own disks then need vice.storage.storageClassName.
  default: false
  # Delete or Retain: what becomes of a volume when its claim is deleted.
  reclaimPolicy: Delete
  # volumeStorageGroup, and a CodaVolume's coherence, onUpdate, writeMode, ordering, locks,
  # onMiss, peerFetch and resolvers, the last as "*.log:Append,*.md:MergeText". capacity is
  # the least that a volume gets, however little its claim asks for. Any other is refused.
  parameters: {}
  # Such as ro, noexec or noatime.
  mountOptions: []

# The VolumeSnapshotClass. It is left out while the cluster has no snapshot CRDs;
# once it has them, `helm upgrade` adds it.
volumeSnapshotClass:
  enabled: true
  name: kubecoda
  deletionPolicy: Delete

# The CSI controller, which serves claims and snapshots through the standard sidecars.
controller:
  # One leads; the others stand by.
  replicas: 1
  images:
    provisioner: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
    resizer: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
    snapshotter: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1
  # For each of its four containers.
  resources:
    requests:
      cpu: 10m
      memory: 32Mi
  # Keep the controller on nodes that stay connected. It prefers control-plane nodes.
  nodeSelector: {}
  tolerations:
  - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}

# The CSI plugin, with Venus, on every node.
node:
  # kubelet's --root-dir.
  kubeletDir: /var/lib/kubelet
  cache:
    # A directory on the node's own disk. It holds writes that are not yet sent.
    path: /var/lib/kubecoda
    size: 10Gi
    # The part of its disk that the cache leaves free, such as 10%. null means 16% of a disk that
    # kubelet watches, since that evicts pods below 15%, and nothing of any other.
    keepFree: null
    # Bytes a second at which cached files are checked, for a hundredth of the time. null means 8Mi.
    scrubRate: null
  # The silence after which Vice counts as unreachable, such as 30s. Empty means 9s.
  disconnectAfter: ""
  # Most bytes a second to and from Vice, such as 250k or 2Mbit/s. null means no limit.
  uploadLimit: null
  downloadLimit: null
  # Further flags of `coda csi`, such as --hoard-interval=1h.
  extraArgs: []
  # The longest time between a node's reports in its CodaNode. Empty means 5m.
  reportInterval: ""
  # With surge, the old plugin stays until the new one has served for 10 s, and takes the node back
  # if that fails. Without surge, and with OnDelete, a plugin that cannot start leaves programs waiting.
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 10%
      maxUnavailable: 0
  # How long a plugin whose pod has been deleted goes on serving if no successor can: 30 days.
  # Kubernetes deletes the old pod of an offline node before the new one has been tried.
  awaitSuccessorSeconds: 2592000
  # It holds the mounts while the plugin restarts, and runs wherever that does.
  keeper:
    # Replacing it is safe while the plugin runs. A rolling update would stop
    # both at once on a node that returns from an outage.
    updateStrategy:
      type: OnDelete
    resources:
      requests:
        cpu: 5m
        memory: 32Mi
  priorityClassName: system-node-critical
  resources:
    requests:
      cpu: 50m
      memory: 128Mi
  nodeSelector: {}
  tolerations:
  - operator: Exists

# NetworkPolicies for what comes into KubeCoda's pods. Only plugins may fetch from plugins.
networkPolicy:
  enabled: true
  # Who may reach Vice besides KubeCoda's own pods, as the `from` of a rule. Empty means anyone,
  # such as edge clusters; Vice asks each for a certificate.
  viceFrom: []
  # Who may read the metrics. Empty means anyone.
  metricsFrom: []

# Grant OpenShift's SecurityContextConstraints: privileged to the plugin and the keeper, and
# nonroot-v2 to the namespace's other pods.
openShift: false

# Without these, load monitoring/alerts.yaml as a rule file and import monitoring/dashboard.json.
# Scrape the ports named metrics with honor_labels: true, and label each target with pod and node.
monitoring:
  # A PodMonitor and the alert rules, for a cluster that has the Prometheus Operator.
  enabled: false
  # For both, if Prometheus selects them by label.
  labels: {}
  # A ConfigMap labelled grafana_dashboard, which Grafana's sidecar loads.
  dashboard: false
