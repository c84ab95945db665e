# Installs what the chart installs. ../snapshots adds the VolumeSnapshotClass.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kubecoda-system
resources:
- namespace.yaml
- ../crd
- ../rbac
- ../operator
- ../controller
- ../node
- ../group
- ../network
images:
- name: kubecoda
  newName: kubecoda
  newTag: dev
# Vice runs from the operator's image.
replacements:
- source:
    kind: Deployment
    name: kubecoda-operator
    fieldPath: spec.template.spec.containers.0.image
  targets:
  - select:
      kind: Deployment
      name: kubecoda-operator
    fieldPaths:
    - spec.template.spec.containers.0.args.0
    options:
      delimiter: "="
      index: 1
