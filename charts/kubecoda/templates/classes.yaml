{{- with .Values.storageClass }}
{{- if .enabled }}
{{- $disks := $.Values.vice.storage.storageClassName }}
{{- if and $.Values.vice.enabled (ternary (eq (toString $disks) .name) .default (kindIs "string" $disks)) }}
{{- fail "Vice cannot keep its disks on the volumes that it serves: set vice.storage.storageClassName to another class" }}
{{- end }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ quote .name }}
  {{- if .default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: csi.kubecoda.io
reclaimPolicy: {{ .reclaimPolicy }}
allowVolumeExpansion: true
{{- with .parameters }}
parameters:
  {{- range $key, $value := . }}
  {{ quote $key }}: {{ ternary $value (include "kubecoda.text" $value) (kindIs "bool" $value) | quote }}
  {{- end }}
{{- end }}
{{- with .mountOptions }}
mountOptions:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
{{- if and .Values.volumeSnapshotClass.enabled (.Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1/VolumeSnapshotClass") }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: {{ quote .Values.volumeSnapshotClass.name }}
  annotations:
    # Each driver has a default of its own.
    snapshot.storage.kubernetes.io/is-default-class: "true"
driver: csi.kubecoda.io
deletionPolicy: {{ .Values.volumeSnapshotClass.deletionPolicy }}
{{- end }}
