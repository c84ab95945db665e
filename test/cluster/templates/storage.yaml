apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: local
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
{{- range $i, $path := .Paths}}
---
apiVersion: v1
kind: PersistentVolume
metadata:
  name: local-{{$i}}
spec:
  storageClassName: local
  accessModes: [ReadWriteOnce]
  # Nominal, so that any claim fits.
  capacity: {storage: 1Ti}
  local: {path: {{$path}}}
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions:
            - {key: kubernetes.io/hostname, operator: In, values: [{{$.Node}}]}
{{- end}}
