apiVersion: kubeproxy.config.k8s.io/v1alpha1
kind: KubeProxyConfiguration
clientConnection:
  kubeconfig: {{.Dir}}/kube-proxy.kubeconfig
mode: nftables
{{- if .GatesNFTables}}
featureGates: {NFTablesProxyMode: true}
{{- end}}
clusterCIDR: {{.AllPods}}
oomScoreAdj: 0
# Zero leaves the kernel's settings alone; some of them are the host's.
conntrack:
  maxPerCore: 0
  tcpEstablishedTimeout: 0s
  tcpCloseWaitTimeout: 0s
