# For a cluster that has the snapshot CRDs and their controller.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- volumesnapshotclass.yaml
