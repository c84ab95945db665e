---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: codaaccessrequests.kubecoda.io
spec:
  group: kubecoda.io
  names:
    kind: CodaAccessRequest
    listKind: CodaAccessRequestList
    plural: codaaccessrequests
    singular: codaaccessrequest
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.user
      name: User
      type: string
    - jsonPath: .spec.mode
      name: Mode
      type: string
    - jsonPath: .status.volume
      name: Volume
      type: string
    - jsonPath: .status.refusal
      name: Refusal
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          CodaAccessRequest is how `kubectl coda` gets at the files of one volume. Nobody needs
          to write one by hand.

          The API server admits it only from the user that it names, who must be allowed to `get`
          or, for ReadWrite, to `update` the subresource `codavolumes/files` in its namespace.
          The operator answers with a certificate for ten minutes, lets that user forward ports to
          the volume's servers for as long, and deletes the request after two minutes.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: CodaAccessRequestSpec says who asks for what. It cannot be
              changed.
            properties:
              claim:
                description: Claim names a PersistentVolumeClaim of this namespace.
                maxLength: 253
                minLength: 1
                type: string
              mode:
                description: Mode is what the user wants to do.
                enum:
                - ReadOnly
                - ReadWrite
                type: string
              request:
                description: |-
                  Request is a PEM certificate request. Only its key counts. Left out, the answer
                  only describes the volume, which the user may be unable to see in its own namespace.
                maxLength: 16384
                type: string
              user:
                description: User is the sender's name at the API server.
                maxLength: 1024
                minLength: 1
                type: string
              volume:
                description: 'Volume names a CodaVolume: NAME, or NAMESPACE/NAME of
                  one whose access admits this namespace.'
                maxLength: 317
                minLength: 1
                type: string
            required:
            - mode
            - user
            type: object
            x-kubernetes-validations:
            - message: a request cannot be changed
              rule: self == oldSelf
            - message: give either a volume or a claim
              rule: has(self.volume) != has(self.claim)
          status:
            description: CodaAccessRequestStatus is the operator's answer. It holds
              no secret.
            properties:
              caBundle:
                description: CABundle vouches for the servers.
                type: string
              certificate:
                description: Certificate is the user's, in PEM. It is empty if the
                  servers speak plaintext.
                type: string
              refusal:
                description: Refusal says why the request is not granted. The other
                  fields are then empty.
                type: string
              servers:
                description: Servers are the pods that have the volume, with those
                  that are ready first.
                items:
                  description: ServerPod is where a port-forward reaches a server.
                  properties:
                    name:
                      description: Name is the pod's.
                      type: string
                    namespace:
                      description: Namespace is the operator's.
                      type: string
                    port:
                      description: Port is Vice's.
                      format: int32
                      type: integer
                  required:
                  - name
                  - namespace
                  - port
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              summary:
                description: Summary describes it.
                properties:
                  capacityBytes:
                    description: CapacityBytes is left out if there is no limit.
                    format: int64
                    type: integer
                  conflicts:
                    description: Conflicts is the number of open conflicts.
                    format: int64
                    type: integer
                  group:
                    description: Group is its VolumeStorageGroup.
                    type: string
                  snapshot:
                    description: Snapshot says that nobody can write to it.
                    type: boolean
                  state:
                    description: State is the reason of its condition Ready.
                    type: string
                  usage:
                    description: Usage is left out until the operator has seen the
                      volume at Vice.
                    properties:
                      bytes:
                        description: Bytes adds up the sizes of the files, as capacity
                          does.
                        format: int64
                        type: integer
                      files:
                        description: Files counts the files, directories and links.
                        format: int64
                        type: integer
                    required:
                    - bytes
                    - files
                    type: object
                required:
                - conflicts
                - group
                - state
                type: object
              volume:
                description: Volume is the CodaVolume, as NAMESPACE/NAME.
                type: string
              volumeName:
                description: VolumeName is its name at Vice.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
