---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: hoardprofiles.kubecoda.io
spec:
  group: kubecoda.io
  names:
    categories:
    - kubecoda
    kind: HoardProfile
    listKind: HoardProfileList
    plural: hoardprofiles
    shortNames:
    - hoard
    singular: hoardprofile
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.volume
      name: Volume
      type: string
    - jsonPath: .status.conditions[?(@.type=="Hoarded")].status
      name: Hoarded
      type: string
    - jsonPath: .status.conditions[?(@.type=="Hoarded")].reason
      name: Reason
      type: string
    - jsonPath: .status.selectedNodes
      name: Nodes
      type: integer
    - jsonPath: .status.hoardedNodes
      name: Complete
      type: integer
    - jsonPath: .status.coverage
      name: Coverage
      type: string
    - jsonPath: .status.version
      name: Version
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          HoardProfile says which files of a volume some nodes keep in their caches, so
          that they have them when they go offline. No pod has to mount the volume.

          Every node is sent every change to a profile, so only a new reason is written to the
          status at once. Counts and coverage wait up to 30 s, and other figures up to 5 minutes.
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
            description: HoardProfileSpec says what to keep, and where.
            properties:
              claimName:
                description: ClaimName names the volume by a PersistentVolumeClaim
                  in the profile's namespace.
                maxLength: 253
                minLength: 1
                type: string
              entries:
                description: Entries name the files.
                items:
                  description: HoardEntry names a file, or a directory and some of
                    what is below it.
                  properties:
                    exclude:
                      description: Exclude leaves out the files and directories that
                        match one of these globs.
                      items:
                        maxLength: 256
                        minLength: 1
                        type: string
                      maxItems: 32
                      type: array
                      x-kubernetes-list-type: atomic
                    include:
                      description: |-
                        Include keeps the entry to the files that match one of these globs: by name,
                        as "*.onnx" does, or, if the glob has a slash, by their path from Path.
                      items:
                        maxLength: 256
                        minLength: 1
                        type: string
                      maxItems: 32
                      type: array
                      x-kubernetes-list-type: atomic
                    path:
                      description: |-
                        Path starts at the volume's root, which is ".". It may lead through symlinks,
                        and need not exist yet.
                      maxLength: 4096
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - message: a path starts at the volume's root and cannot contain
                          '..'
                        rule: '!(''/'' + self + ''/'').contains(''/../'')'
                    priority:
                      default: 10
                      description: 'Priority decides what stays when not everything
                        fits: the higher.'
                      format: int32
                      maximum: 1000
                      minimum: 1
                      type: integer
                    reach:
                      default: Descendants
                      description: |-
                        Reach is how far the entry goes if Path is a directory: to the directory
                        alone, to its children, or to all its descendants.
                      enum:
                      - Object
                      - Children
                      - Descendants
                      type: string
                    static:
                      description: |-
                        Static keeps the entry to the names that a node finds at first. Without it,
                        the entry follows new names.
                      type: boolean
                  required:
                  - path
                  type: object
                  x-kubernetes-validations:
                  - message: static, include and exclude are about what lies below
                      the path, so they need the reach Children or Descendants
                    rule: self.reach != 'Object' || !(has(self.static) && self.static)
                      && !has(self.include) && !has(self.exclude)
                maxItems: 1000
                minItems: 1
                type: array
                x-kubernetes-list-type: atomic
              nodeSelector:
                additionalProperties:
                  type: string
                description: |-
                  NodeSelector holds labels that a node must have. Left out, it selects every
                  node that the volume's access admits.
                maxProperties: 32
                type: object
              refresh:
                description: |-
                  Refresh is any word, such as the name of a release. Change it once Vice has what you have
                  published. As after any change to the spec, each node then asks Vice for the volume's
                  version, and the profile is not Hoarded until all of them have that version.
                maxLength: 128
                type: string
              scale:
                default: 100
                description: |-
                  Scale is a percentage that multiplies the priority of every entry, to rank
                  this profile against others.
                format: int32
                maximum: 100
                minimum: 1
                type: integer
              volume:
                description: |-
                  Volume names a CodaVolume: NAME in the profile's namespace, or NAMESPACE/NAME
                  of one whose access admits that namespace.
                maxLength: 317
                type: string
                x-kubernetes-validations:
                - message: name a CodaVolume, as NAME or NAMESPACE/NAME
                  rule: self.matches('^([a-z0-9-]+/)?[a-z0-9.-]+$')
            required:
            - entries
            type: object
            x-kubernetes-validations:
            - message: give either a volume or a claimName
              rule: has(self.volume) != has(self.claimName)
          status:
            description: HoardProfileStatus sums up the reports of the selected nodes.
            properties:
              conditions:
                description: |-
                  Conditions holds Hoarded. True, as Complete, when every selected node is connected to Vice,
                  and has a current report that it has cached all of this generation, at the version in the
                  status or a later one. Unknown: NodesPending, NodesSilent, NodesDisconnected.
                  False: Incomplete, NoNodes, VolumeNotReady, AccessDenied, InvalidEntries.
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
              coverage:
                description: |-
                  Coverage is the share of what is wanted that the average node has, as "97%".
                  A node without a current report counts as having nothing.
                type: string
              hoardedNodes:
                description: HoardedNodes counts those of them whose current report
                  says that they have everything.
                format: int32
                type: integer
              nodeLabel:
                description: |-
                  NodeLabel is the key of a label, with the value "true", that a Node gets once it has
                  had everything. The Node keeps the label for as long as the profile applies to it.
                type: string
              nodes:
                description: |-
                  Nodes are at most 10 of the selected nodes, those that lack something first.
                  Each node's CodaNode has its own figures.
                items:
                  description: NodeCoverage is how far one node has come with a profile.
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
                    name:
                      description: Name is the node's.
                      type: string
                    reason:
                      description: |-
                        Reason says why something is missing: NoSuchPath, NoMatch, NoSpace, Failed,
                        Offline or Fetching. It is absent if and only if everything is cached.
                      maxLength: 32
                      type: string
                    state:
                      description: |-
                        State is Hoarded, Incomplete, Pending (the node has not reported on this generation,
                        or has yet to ask Vice for its version), Disconnected (it has all that it knows of, and
                        cannot reach Vice) or Silent (the figures are those of its last report).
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
                      description: Version is that of the node's report.
                      format: int64
                      type: integer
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
                  - name
                  - state
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              observedGeneration:
                description: ObservedGeneration is the generation of the spec that
                  this status describes.
                format: int64
                type: integer
              selectedNodes:
                description: SelectedNodes counts the nodes that match the selector
                  and may read the volume.
                format: int32
                type: integer
              version:
                description: |-
                  Version is the version of the volume that all selected nodes have at least. Vice had it when
                  they asked, after the last change to the spec. It is absent unless the profile is Hoarded.
                format: int64
                type: integer
              volume:
                description: Volume is the NAMESPACE/NAME of the CodaVolume that the
                  spec leads to.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
