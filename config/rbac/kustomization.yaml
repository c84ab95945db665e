apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- controller_account.yaml
- controller_role.yaml
- keeper_account.yaml
- node_account.yaml
- node_policy.yaml
- node_role.yaml
- operator_account.yaml
- operator_role.yaml
- user_policy.yaml
- user_roles.yaml
