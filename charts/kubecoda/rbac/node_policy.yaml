---
# RBAC cannot tell one node's plugin from another's. Their tokens can.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: kubecoda-node
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
    - apiGroups: [kubecoda.io]
      apiVersions: ["*"]
      operations: [CREATE, UPDATE, DELETE]
      resources: [codanodes, codanodes/status]
  matchConditions:
  - name: plugin
    expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:kubecoda-node$')
  validations:
  - expression: >-
      request.userInfo.?extra[?'authentication.kubernetes.io/node-name'].orValue([]) ==
      [(object == null ? oldObject : object).metadata.name]
    message: a node may write only its own CodaNode, with the token of its plugin's pod
    reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: kubecoda-node
spec:
  policyName: kubecoda-node
  validationActions: [Deny]
