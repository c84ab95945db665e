---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: codanodes.kubecoda.io
spec:
  group: kubecoda.io
  names:
    categories:
    - kubecoda
    kind: CodaNode
    listKind: CodaNodeList
    plural: codanodes
    singular: codanode
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .status.pendingRecords
      name: Backlog
      type: integer
    - jsonPath: .status.pendingSince
      name: Oldest
      type: date
    - jsonPath: .status.cache.usedBytes
      name: Cached
      priority: 1
      type: integer
    - jsonPath: .status.version
      name: Version
      priority: 1
      type: string
    - jsonPath: .status.lastReport
      name: Last-Report
      type: date
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          CodaNode is what a node last said of itself. The node makes it, under its own
          name, and may write no other. It goes when its Node does, if the node has nothing
          unsent and no pod that can write.

          A change of link, of a profile's reason or of conflicts, a volume's first or last
          pod, and a backlog that is over 30 s old or has no pod are reported within a second
          or so; after 20 in a row, every 30 s. Mere figures wait a fifth of the report interval.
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
          status:
            description: |-
              CodaNodeStatus has two writers, and each patches only its own fields: the node
              those of its report, and the operator the rest.
            properties:
              cache:
                description: CacheReport measures the one cache that a node has for
                  all its volumes.
                properties:
                  limitBytes:
                    description: LimitBytes is the most that they may take.
                    format: int64
                    type: integer
                  usedBytes:
                    description: UsedBytes is the disk space of the cached files.
                    format: int64
                    type: integer
                type: object
              certificateExpiry:
                description: CertificateExpiry is when the first of the node's certificates
                  expires.
                format: date-time
                type: string
              conditions:
                description: |-
                  Conditions holds Ready, whose reason is the node's state. True: Connected, Weak,
                  Idle (it has no volume). False: Disconnected (from Vice, for some volume), Revoked,
                  NotRegistered (kubelet does not know the driver, so it mounts no volume),
                  PluginDown (no plugin pod on the node is ready, so its report is out of date).
                  Unknown: Silent (since its report, Kubernetes has lost the Node, or twice the
                  interval has passed by the API server's clock; only a new report ends that),
                  NodeGone (the Node is deleted and may have unsent changes; delete the CodaNode
                  to give them up).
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
                maxItems: 8
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              lastReport:
                description: LastReport is when the node wrote the report, by its
                  own clock.
                format: date-time
                type: string
              peerAddress:
                description: PeerAddress is where the node serves its site, as IP:PORT.
                maxLength: 64
                type: string
              peers:
                description: |-
                  Peers are the nodes of the same site that this one shares contents with:
                  those that have one of its volumes and may read it. A site of more than 17
                  nodes is cut into cells.
                items:
                  description: Peer is a neighbour of a node.
                  properties:
                    address:
                      description: Address is its PeerAddress.
                      type: string
                    name:
                      description: Name is the neighbour's, as in its certificate.
                      type: string
                    volumes:
                      description: |-
                        Volumes are the names at Vice of the volumes that both nodes have and may read,
                        and that allow peerFetch.
                      items:
                        type: string
                      type: array
                      x-kubernetes-list-type: atomic
                  required:
                  - address
                  - name
                  - volumes
                  type: object
                maxItems: 16
                type: array
                x-kubernetes-list-type: atomic
              pendingBytes:
                description: PendingBytes adds up the lengths of the files with such
                  changes.
                format: int64
                type: integer
              pendingRecords:
                description: PendingRecords counts the changes that have not reached
                  Vice.
                format: int64
                type: integer
              pendingSince:
                description: PendingSince is when the oldest such change was made.
                format: date-time
                type: string
              profiles:
                description: Profiles are the HoardProfiles that are in force on the
                  node.
                items:
                  description: ProfileReport is how far a node has come with one HoardProfile.
                  properties:
                    cachedBytes:
                      description: CachedBytes adds up the lengths of the cached files.
                      format: int64
                      type: integer
                    cachedFiles:
                      description: CachedFiles counts the wanted files whose current
                        versions the node has.
                      format: int64
                      type: integer
                    detail:
                      description: Detail says more, with a path as an example.
                      maxLength: 256
                      type: string
                    generation:
                      description: Generation is that of the same profile.
                      format: int64
                      type: integer
                    name:
                      description: Name is the profile's NAMESPACE/NAME.
                      maxLength: 317
                      type: string
                    reason:
                      description: |-
                        Reason says why something is missing: NoSuchPath, NoMatch, NoSpace, Failed,
                        Offline or Fetching. It is absent if and only if everything is cached.
                      maxLength: 32
                      type: string
                    uid:
                      description: UID is that of the profile that the figures are
                        for.
                      type: string
                    unguaranteedBytes:
                      description: |-
                        UnguaranteedBytes is the most of the wanted bytes that may be evicted, or find no
                        room, because the node's hoards take over three quarters of its cache.
                      format: int64
                      type: integer
                    unlistedDirs:
                      description: |-
                        UnlistedDirs counts the directories whose files are not known yet, and so are
                        in none of these figures.
                      format: int64
                      type: integer
                    version:
                      description: |-
                        Version is the version that the volume had at Vice after the node had heard of this generation.
                        The figures are for that version or a later one. It is absent until the hoard has come that far.
                      format: int64
                      type: integer
                    volumeName:
                      description: VolumeName is the name at Vice of the volume that
                        the figures are for.
                      maxLength: 255
                      type: string
                    wantedBytes:
                      description: WantedBytes adds up the lengths of the wanted files.
                      format: int64
                      type: integer
                    wantedFiles:
                      description: WantedFiles counts the files that the profile takes
                        in.
                      format: int64
                      type: integer
                    warning:
                      description: Warning names the globs that have matched nothing.
                      maxLength: 256
                      type: string
                  required:
                  - generation
                  - name
                  - uid
                  - volumeName
                  type: object
                maxItems: 1024
                type: array
                x-kubernetes-list-type: atomic
              reportIntervalSeconds:
                description: |-
                  ReportIntervalSeconds is the longest that the node waits between reports. After
                  twice that it counts as silent. Left out, it is 300.
                format: int32
                maximum: 3600
                minimum: 1
                type: integer
              sync:
                description: Sync answers the latest value of the annotation kubecoda.io/sync.
                properties:
                  error:
                    description: |-
                      Error says what could not be sent. Without one, Vice has every change that was
                      made on the node before the request.
                    maxLength: 1024
                    type: string
                  request:
                    description: Request is the value of the annotation that this
                      answers.
                    maxLength: 64
                    type: string
                required:
                - request
                type: object
              version:
                description: Version is that of the node's plugin.
                maxLength: 128
                type: string
              volumes:
                description: Volumes are those that the node mounts, hoards or has
                  unsent changes to.
                items:
                  description: VolumeReport is the state of one volume on a node.
                  properties:
                    conflicts:
                      description: Conflicts is the number of open conflicts, as far
                        as the node knows.
                      format: int64
                      type: integer
                    link:
                      description: Link is the state of the connection to Vice.
                      enum:
                      - Connected
                      - Weak
                      - Disconnected
                      type: string
                    mounted:
                      description: Mounted says that a pod has the volume.
                      type: boolean
                    name:
                      description: Name is the CodaVolume's NAMESPACE/NAME.
                      maxLength: 317
                      type: string
                    pendingBytes:
                      description: PendingBytes adds up the lengths of the files with
                        such changes.
                      format: int64
                      type: integer
                    pendingRecords:
                      description: PendingRecords counts the changes that have not
                        reached Vice.
                      format: int64
                      type: integer
                    pendingSince:
                      description: PendingSince is when the oldest such change was
                        made.
                      format: date-time
                      type: string
                    reason:
                      description: Reason says why the volume is disconnected, or
                        why its backlog is not draining.
                      maxLength: 512
                      type: string
                    volumeName:
                      description: VolumeName is its name at Vice, which tells it
                        from an earlier one by that name.
                      maxLength: 255
                      type: string
                    writable:
                      description: Writable says that a pod can write to it.
                      type: boolean
                  required:
                  - name
                  - volumeName
                  type: object
                maxItems: 1024
                type: array
                x-kubernetes-list-type: atomic
            type: object
        type: object
    served: true
    storage: true
    subresources:
      status: {}
