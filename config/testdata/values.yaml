image:
  repository: example.com:5000/coda
  tag: v2
  pullPolicy: Never
  pullSecrets: [registry]
operator:
  resources: {limits: {memory: 1Gi}}
  nodeSelector: {role: operator}
  tolerations: [{key: operator, operator: Exists}]
vice:
  replicas: 3
  shareNodes: true
  storage: {size: 1Ti, storageClassName: ""}
  resources: {requests: {cpu: "2"}}
  nodeSelector: {role: vice}
  tolerations: [{key: vice, operator: Exists}]
node:
  cache: {path: /data/coda, size: 20000000000}
  resources: {limits: {memory: 1Gi}}
  nodeSelector: {role: node}
  tolerations: [{key: node, operator: Exists}]
controller:
  images: {resizer: example.com:5000/resizer:v3}
  resources: {limits: {memory: 1Gi}}
  nodeSelector: {role: controller}
  tolerations: [{key: controller, operator: Exists}]
storageClass:
  name: edge
  default: true
  reclaimPolicy: Retain
  parameters: {resolvers: "*.log:Append", ordering: Independent, peerFetch: false, capacity: 20000000000}
  mountOptions: [noexec]
