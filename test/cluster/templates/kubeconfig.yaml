apiVersion: v1
kind: Config
current-context: test
contexts:
  - name: test
    context: {cluster: test, user: test}
clusters:
  - name: test
    cluster:
      server: https://{{.Server}}
      certificate-authority: {{.CA}}
users:
  - name: test
    user:
      client-certificate: {{.Base}}.crt
      client-key: {{.Base}}.key
