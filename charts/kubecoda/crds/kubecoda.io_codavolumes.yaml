---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: codavolumes.kubecoda.io
spec:
  group: kubecoda.io
  names:
    categories:
    - kubecoda
    kind: CodaVolume
    listKind: CodaVolumeList
    plural: codavolumes
    singular: codavolume
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.volumeStorageGroup
      name: VSG
      type: string
    - jsonPath: .spec.capacity
      name: Capacity
      type: string
    - jsonPath: .status.usage.bytes
      name: Bytes
      priority: 1
      type: integer
    - jsonPath: .status.usage.files
      name: Files
      priority: 1
      type: integer
    - jsonPath: .status.conflicts
      name: Conflicts
      type: integer
    - jsonPath: .spec.source
      name: Source
      priority: 1
      type: string
    - jsonPath: .status.volumeName
      name: Volume
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          CodaVolume is a file tree that pods on many nodes share, and that keeps
          working on a node that is offline. Its root has mode 0777.

          Deleting it deletes its files, but not its copies. That waits while a node's last
          report shows unsent changes or a pod that can write; the volume is still served
          meanwhile, but to no new pod. The annotation `kubecoda.io/force-delete: "true"` ends the wait.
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
            default: {}
            description: CodaVolumeSpec says where a volume is kept, and holds its
              settings.
            properties:
              access:
                description: |-
                  Access says which namespaces and nodes may use the volume. Left out, these
                  are its own namespace and every node.
                properties:
                  namespaces:
                    description: |-
                      Namespaces may mount, hoard and copy the volume. Its own namespace may also
                      write, unless a rule names it and says otherwise.
                    items:
                      description: NamespaceAccess admits a namespace.
                      properties:
                        mode:
                          default: ReadWrite
                          description: AccessMode is what may be done with a volume.
                          enum:
                          - ReadOnly
                          - ReadWrite
                          type: string
                        name:
                          description: Name is a namespace, or "*" for all others.
                          maxLength: 63
                          type: string
                          x-kubernetes-validations:
                          - message: give the name of a namespace, or '*' for all
                            rule: self == '*' || self.matches('^[a-z0-9]([a-z0-9-]*[a-z0-9])?$')
                      required:
                      - name
                      type: object
                    maxItems: 64
                    type: array
                    x-kubernetes-list-type: atomic
                  nodes:
                    description: |-
                      Nodes are the only ones that Vice serves the volume to. Left out, every node
                      may read and write; a copy is given the rules that its source has then.
                    items:
                      description: NodeAccess admits nodes, by name or by their labels.
                      properties:
                        mode:
                          default: ReadWrite
                          description: AccessMode is what may be done with a volume.
                          enum:
                          - ReadOnly
                          - ReadWrite
                          type: string
                        name:
                          description: |-
                            Name is a node, or "*" for all. At a hub, NODE@SITE and *@SITE name the nodes
                            of an edge cluster.
                          maxLength: 253
                          type: string
                          x-kubernetes-validations:
                          - message: give the name of a node or '*', with @SITE for
                              the nodes of an edge cluster
                            rule: self.matches('^([*]|[a-z0-9][a-z0-9.-]*)(@[A-Za-z0-9][A-Za-z0-9._-]*)?$')
                        selector:
                          additionalProperties:
                            type: string
                          description: |-
                            Selector holds labels that a node must have. A node can give itself any label
                            but those under node-restriction.kubernetes.io/.
                          maxProperties: 32
                          minProperties: 1
                          type: object
                      type: object
                      x-kubernetes-validations:
                      - message: give either a name or a selector
                        rule: has(self.name) != has(self.selector)
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: atomic
                type: object
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: Capacity is the size of the volume. Left out, there is
                  no limit.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: 'write capacity as Kubernetes does, with no B and no space:
                    10G, 1.5Gi or 500k'
                  rule: isQuantity(string(self))
                - message: capacity must be positive and below 4Ei; leave it out for
                    no limit
                  rule: '!isQuantity(string(self)) || quantity(string(self)).isGreaterThan(quantity(''0''))
                    && quantity(string(self)).isLessThan(quantity(''4Ei''))'
              coherence:
                default: Auto
                description: |-
                  Coherence says how a node learns that its cache is out of date: from one
                  callback for the volume, from one for each file, or by asking at each open.
                  Auto chooses between the callbacks.
                enum:
                - Auto
                - VolumeCallbacks
                - FileCallbacks
                - ValidateOnOpen
                type: string
              externalName:
                description: |-
                  ExternalName names the volume at the hub, if the group is external: by its
                  CodaVolume's NAMESPACE/NAME there, or by its name at Vice. The hub decides its
                  capacity and settings, and keeps it when this is deleted. The first CodaVolume to
                  name it gets it, in whichever namespace. Others share it through that one's
                  access, which only this cluster's nodes enforce.
                maxLength: 255
                minLength: 1
                type: string
              locks:
                default: Connected
                description: |-
                  Locks says whom a file lock excludes: with Connected, programs on all nodes while
                  the node is connected, and on that node otherwise. With Node it is always those on the
                  same node. With Cluster it is always all, and a node that is offline gets no new lock.
                enum:
                - Connected
                - Node
                - Cluster
                type: string
              onMiss:
                default: Fail
                description: |-
                  OnMiss says what happens to a program that needs an uncached file while its
                  node is offline: it gets an error, or it waits for the link.
                enum:
                - Fail
                - Wait
                type: string
              onUpdate:
                default: Invalidate
                description: |-
                  OnUpdate says when a node fetches a new version of a file that it has cached:
                  at the next use with Invalidate, and at once with Push.
                enum:
                - Invalidate
                - Push
                type: string
              ordering:
                default: Ordered
                description: |-
                  Ordering says in what order a node's changes reach Vice. With Ordered, Vice always
                  has what a power cut at that node could have left. With Independent, unrelated
                  files may overtake a large one.
                enum:
                - Ordered
                - Independent
                type: string
              peerFetch:
                default: true
                description: PeerFetch lets the nodes of one site fetch contents from
                  each other.
                type: boolean
              resolvers:
                description: |-
                  Resolvers say what happens when two nodes have changed one file. The first
                  rule that matches applies; with none, both versions are kept.
                items:
                  description: ResolverRule chooses the resolver for some files.
                  properties:
                    glob:
                      description: |-
                        Glob selects the files: by name, as "*.log" does, or, if it has a slash, by
                        their path from the volume's root, as "logs/**" does.
                      maxLength: 255
                      minLength: 1
                      type: string
                    resolver:
                      description: Resolver settles their conflicts.
                      enum:
                      - KeepBoth
                      - MergeText
                      - Append
                      - PreferServer
                      - PreferLocal
                      type: string
                  required:
                  - glob
                  - resolver
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-type: atomic
              snapshot:
                description: Snapshot keeps the volume as its source was. Nobody can
                  write to it.
                type: boolean
              source:
                description: |-
                  Source names a CodaVolume of the same group whose files this one starts with:
                  NAME, or NAMESPACE/NAME of one whose access admits this namespace. The copy has
                  what has reached Vice, and once it is Ready does not need its source. This cannot
                  be changed.
                maxLength: 317
                type: string
                x-kubernetes-validations:
                - message: name a CodaVolume, as NAME or NAMESPACE/NAME
                  rule: self.matches('^([a-z0-9-]+/)?[a-z0-9.-]+$')
              volumeStorageGroup:
                default: default
                description: VolumeStorageGroup names the group that holds the volume.
                  It cannot be changed.
                maxLength: 40
                minLength: 1
                type: string
                x-kubernetes-validations:
                - message: a volume cannot move to another group
                  rule: self == oldSelf
              writeMode:
                default: WriteBack
                description: |-
                  WriteMode says whether programs wait for Vice to commit their changes: never
                  with WriteBack.
                enum:
                - WriteBack
                - WriteThrough
                type: string
            type: object
            x-kubernetes-validations:
            - message: source cannot be changed
              rule: has(self.source) == has(oldSelf.source) && (!has(self.source)
                || self.source == oldSelf.source)
            - message: snapshot cannot be changed; to write to a snapshot, make a
                volume with it as the source
              rule: (has(self.snapshot) && self.snapshot) == (has(oldSelf.snapshot)
                && oldSelf.snapshot)
            - message: a snapshot needs a source
              rule: '!has(self.snapshot) || !self.snapshot || has(self.source)'
            - message: externalName cannot be changed
              rule: has(self.externalName) == has(oldSelf.externalName) && (!has(self.externalName)
                || self.externalName == oldSelf.externalName)
            - message: the hub decides the source, capacity and settings of a volume
                that has an externalName; set them there
              rule: '!has(self.externalName) || !has(self.source) && !has(self.capacity)
                && !has(self.resolvers) && self.coherence == ''Auto'' && self.onUpdate
                == ''Invalidate'' && self.writeMode == ''WriteBack'' && self.ordering
                == ''Ordered'' && self.locks != ''Cluster'' && self.onMiss == ''Fail'''
          status:
            description: CodaVolumeStatus is what the operator last saw of a volume.
            properties:
              claims:
                description: Claims are the first 32 that are bound to the volume,
                  as NAMESPACE/NAME.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              conditions:
                description: |-
                  Conditions are Ready, whose message says why it is not, and DeletionBlocked,
                  which names the nodes that a deletion waits for.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              conflicts:
                description: |-
                  Conflicts is the number of open conflicts. New ones raise the Event NewConflicts
                  within about 10 s.
                format: int64
                type: integer
              observedGeneration:
                description: ObservedGeneration is the generation of the spec that
                  this status describes.
                format: int64
                type: integer
              sourceBytes:
                description: SourceBytes adds up the sizes of the files that were
                  copied from the source.
                format: int64
                type: integer
              usage:
                description: |-
                  Usage is what the volume holds at Vice. It follows a change within about 20 s, and
                  a volume that keeps changing every five minutes.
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
              volumeName:
                description: |-
                  VolumeName is the volume's name at Vice, set once it exists there. A
                  CodaVolume that is deleted and made again gets another, so that no node
                  mistakes the new volume for the one in its cache.
                type: string
            type: object
        type: object
    served: true
    storage: true
    subresources:
      status: {}
