apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- bases/kubecoda.io_codaaccessrequests.yaml
- bases/kubecoda.io_codanodes.yaml
- bases/kubecoda.io_codavolumes.yaml
- bases/kubecoda.io_hoardprofiles.yaml
- bases/kubecoda.io_volumestoragegroups.yaml
