apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix://{{.Socket}}
tlsCertFile: {{.Dir}}/kubelet.crt
tlsPrivateKeyFile: {{.Dir}}/kubelet.key
authentication:
  x509: {clientCAFile: {{.CA}}}
resolvConf: ""
staticPodPath: {{.Manifests}}
# Renewed every 5 s, to go with the control plane's short patience.
nodeLeaseDurationSeconds: 20
# How soon a change to a Secret reaches its pods.
syncFrequency: 20s

# The host is borrowed: take it as it is, and leave it so.
cgroupDriver: cgroupfs
cgroupRoot: {{.Cgroup}}
enforceNodeAllocatable: []
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
makeIPTablesUtilChains: false
volumePluginDir: /var/lib/kubelet/volume-plugins

# However full its disk is, evict no pod and collect no image: none can be pulled.
evictionHard: {nodefs.available: 0%, imagefs.available: 0%}
imageGCHighThresholdPercent: 100
