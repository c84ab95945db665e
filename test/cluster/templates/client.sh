#!/bin/sh
# Runs a client in the control plane's network, which the host has no route to.
export KUBECONFIG='{{.Dir}}/admin.kubeconfig' KUBECACHEDIR='{{.Dir}}/kube-cache' NO_PROXY='*'
exec nsenter --net=/proc/{{.PID}}/ns/net '{{.Program}}' "$@"
