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
