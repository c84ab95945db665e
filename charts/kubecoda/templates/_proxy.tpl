{{/* The environment of a container that may dial a hub, from the proxy's values. */}}
{{- define "kubecoda.proxy" -}}
{{- if and .url .secretName }}
{{- fail "give proxy.url or proxy.secretName, not both" }}
{{- end -}}
- name: HTTPS_PROXY
  {{- if .secretName }}
  valueFrom:
    secretKeyRef: {name: {{ quote .secretName }}, key: url}
  {{- else }}
  value: {{ quote .url }}
  {{- end }}
- name: NO_PROXY
  value: {{ print "$(KUBERNETES_SERVICE_HOST)," (join "," .noProxy) | quote }}
{{- end }}
