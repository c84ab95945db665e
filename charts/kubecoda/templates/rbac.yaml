{{- /* `make manifests` copies these files from config/rbac. */}}
{{- range $path, $_ := .Files.Glob "rbac/*.yaml" }}
{{ $.Files.Get $path | replace "namespace: kubecoda-system" (printf "namespace: %q" $.Release.Namespace) }}
{{- end }}
