---
# RBAC cannot tell a request to read from one to write, and the operator cannot tell who has sent one.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: kubecoda-access
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
    - apiGroups: [kubecoda.io]
      apiVersions: ["*"]
      operations: [CREATE]
      resources: [codaaccessrequests]
  variables:
  - name: name
    expression: "has(object.spec.claim) ? object.spec.claim : object.spec.volume"
  - name: verb
    expression: "object.spec.mode == 'ReadOnly' ? 'get' : 'update'"
  validations:
  - expression: object.spec.user == request.userInfo.username
    message: spec.user must be your own name
    reason: Forbidden
  # Vice lets whoever may write read too, so writing takes both verbs.
  - expression: >-
      ['get', variables.verb].all(verb, authorizer.group('kubecoda.io').resource('codavolumes').subresource('files').
      namespace(request.namespace).name(variables.name).check(verb).allowed())
    messageExpression: >-
      'you may not ' + (variables.verb == 'get' ? 'read' : 'change') + ' the files of ' + variables.name +
      ' in namespace ' + request.namespace + '; that takes the role kubecoda-files-' + (variables.verb == 'get' ? 'reader' : 'writer')
    reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: kubecoda-access
spec:
  policyName: kubecoda-access
  validationActions: [Deny]
