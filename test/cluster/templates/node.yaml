apiVersion: v1
kind: Node
metadata:
  name: {{.Name}}
  labels:
    kubernetes.io/hostname: {{.Name}}
{{- range $key, $value := .Labels}}
    {{$key}}: "{{$value}}"
{{- end}}
spec:
  unschedulable: true
