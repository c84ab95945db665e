apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- volumestoragegroup.yaml
- codavolume.yaml
- pod_inline.yaml
- pod_claim.yaml
