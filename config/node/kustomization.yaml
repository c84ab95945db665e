apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- csidriver.yaml
- daemonset.yaml
- keeper.yaml
- quota.yaml
