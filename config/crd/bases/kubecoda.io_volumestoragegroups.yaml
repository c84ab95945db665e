---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: volumestoragegroups.kubecoda.io
spec:
  group: kubecoda.io
  names:
    categories:
    - kubecoda
    kind: VolumeStorageGroup
    listKind: VolumeStorageGroupList
    plural: volumestoragegroups
    shortNames:
    - vsg
    singular: volumestoragegroup
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.readyReplicas
      name: Caught-Up
      type: integer
    - jsonPath: .status.leader
      name: Leader
      type: string
    - jsonPath: .status.conditions[?(@.type=="Progressing")].reason
      name: Progress
      type: string
    - jsonPath: .spec.storage.size
      name: Storage
      priority: 1
      type: string
    - jsonPath: .status.servers[0]
      name: Server
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          VolumeStorageGroup is a set of Vice servers that hold the same volumes. They
          run in the operator's namespace, unless the group is external. Deleting a group
          waits until no CodaVolume names it, and leaves its members' PersistentVolumeClaims
          and Services, and its CA, in place.

          A group whose claims exist already takes over the data on them. It is founded anew
          only if all its members answer and are empty. The group NAME has:

            - the StatefulSet NAME-vice, whose pods are Ready when their members are;
            - the Services NAME-vice for any ready member, NAME-vice-members for names in DNS,
              and NAME-vice-0, -1, … for one member each. The disks remember those addresses,
              so a deleted Service is made again with the same one, if that is free;
            - the PodDisruptionBudget NAME-vice, by which a drain takes one member, and only
              while all the others are ready. It does take the member of a group of 1;
            - the Secrets NAME-vice-ca, NAME-vice-tls for the members, and NAME-admin for the
              operator and `kubectl coda`.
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
            description: VolumeStorageGroupSpec says how a group's servers run.
            properties:
              caGeneration:
                description: CAGeneration, when raised, makes the operator replace
                  its CA now.
                format: int64
                minimum: 0
                type: integer
              caOverlapSeconds:
                description: |-
                  CAOverlapSeconds is how long a CA stays trusted after it has been replaced.
                  Left out, that is until it expires. It never ends before the members have moved on.
                  Connections that were opened under that CA then close, which may cause an election.
                format: int64
                maximum: 1000000000
                minimum: 0
                type: integer
              caSecretName:
                description: |-
                  CASecretName names a TLS Secret in the operator's namespace that holds the CA
                  to sign with. Left out, the operator makes a CA and renews it. A new CA signs once
                  the members trust it. While the Secret is unusable, the last good CA goes on.
                maxLength: 253
                minLength: 1
                type: string
              expose:
                description: |-
                  Expose makes the group reachable from other clusters, through the Service
                  NAME-vice-external.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations go on the Service, for the load balancer.
                    type: object
                  nodePort:
                    description: NodePort is the port on every node. Left out, Kubernetes
                      chooses one.
                    format: int32
                    maximum: 65535
                    minimum: 1
                    type: integer
                  type:
                    default: LoadBalancer
                    description: Type is that of the Service.
                    enum:
                    - LoadBalancer
                    - NodePort
                    type: string
                type: object
                x-kubernetes-validations:
                - message: nodePort needs type NodePort
                  rule: '!has(self.nodePort) || self.type == ''NodePort'''
              external:
                description: External says that the servers run in another cluster,
                  the hub.
                properties:
                  secretName:
                    description: |-
                      SecretName names the Secret, in the operator's namespace, that the hub printed
                      for this cluster. It holds the servers' addresses, and a CA for this cluster's
                      nodes that is limited to some volumes.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - secretName
                type: object
              placement:
                description: |-
                  Placement says which nodes the servers may run on. They are spread over nodes,
                  and as evenly over zones as the scheduler can.
                properties:
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: NodeSelector holds labels that a server's node must
                      have.
                    type: object
                  shareNodes:
                    description: |-
                      ShareNodes lets servers run on one node when no other will take them. Losing
                      that node may then lose data. Without it, such a server stays Pending.
                    type: boolean
                  tolerations:
                    description: Tolerations name the taints that a server's node
                      may have.
                    items:
                      description: |-
                        The pod this Toleration is attached to tolerates any taint that matches
                        the triple <key,value,effect> using the matching operator <operator>.
                      properties:
                        effect:
                          description: |-
                            Effect indicates the taint effect to match. Empty means match all taint effects.
                            When specified, allowed values are NoSchedule, PreferNoSchedule and NoExecute.
                          type: string
                        key:
                          description: |-
                            Key is the taint key that the toleration applies to. Empty means match all taint keys.
                            If the key is empty, operator must be Exists; this combination means to match all values and all keys.
                          type: string
                        operator:
                          description: |-
                            Operator represents a key's relationship to the value.
                            Valid operators are Exists, Equal, Lt, and Gt. Defaults to Equal.
                            Exists is equivalent to wildcard for value, so that a pod can
                            tolerate all taints of a particular category.
                            Lt and Gt perform numeric comparisons (requires feature gate TaintTolerationComparisonOperators).
                          type: string
                        tolerationSeconds:
                          description: |-
                            TolerationSeconds represents the period of time the toleration (which must be
                            of effect NoExecute, otherwise this field is ignored) tolerates the taint. By default,
                            it is not set, which means tolerate the taint forever (do not evict). Zero and
                            negative values will be treated as 0 (evict immediately) by the system.
                          format: int64
                          type: integer
                        value:
                          description: |-
                            Value is the taint value the toleration matches to.
                            If the operator is Exists, the value should be empty, otherwise just a regular string.
                          type: string
                      type: object
                    type: array
                    x-kubernetes-list-type: atomic
                type: object
              replicas:
                default: 1
                description: |-
                  Replicas is the number of servers. A group of 3 survives the loss of one, and
                  a group of 5 the loss of two. It can be changed while the group has a quorum, with
                  no restart. New members start while the present ones are ready and up to date, join
                  once all of them run, and vote once they have copied everything. One that leaves
                  keeps its pod until the group has settled, and its claim and Service until you
                  delete them.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: a group has 1, 3 or 5 servers
                  rule: self in [1, 3, 5]
              resources:
                description: Resources are each server's requests and limits.
                properties:
                  limits:
                    additionalProperties:
                      anyOf:
                      - type: integer
                      - type: string
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    description: Limits are the most that the server may use.
                    type: object
                  requests:
                    additionalProperties:
                      anyOf:
                      - type: integer
                      - type: string
                      pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                      x-kubernetes-int-or-string: true
                    description: Requests are reserved for the server.
                    type: object
                type: object
              revokedNodes:
                description: |-
                  RevokedNodes names nodes that the group serves no longer, on open connections
                  too, and that get no new certificate. At a hub, NODE@SITE and *@SITE name the
                  nodes of an edge cluster. An external group names its own nodes, and tells its hub
                  to refuse them. A revoked node holds up no volume's deletion. Taken off the list, it
                  can enrol again; its old certificate stays refused.
                items:
                  maxLength: 253
                  pattern: ^([a-z0-9][a-z0-9.-]*|([*]|[a-z0-9][a-z0-9.-]*)@[A-Za-z0-9][A-Za-z0-9._-]*)$
                  type: string
                maxItems: 1024
                type: array
                x-kubernetes-list-type: set
              storage:
                default: {}
                description: Storage is each server's disk. It cannot be changed.
                properties:
                  size:
                    anyOf:
                    - type: integer
                    - type: string
                    default: 10Gi
                    description: Size is the space to claim.
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'write size as Kubernetes does, with no B and no space:
                        10G, 1.5Gi or 500k'
                      rule: isQuantity(string(self))
                    - message: size must be positive
                      rule: '!isQuantity(string(self)) || quantity(string(self)).isGreaterThan(quantity(''0''))'
                    - message: size cannot be changed; expand the servers' PersistentVolumeClaims
                        instead
                      rule: quantity(string(self)).compareTo(quantity(string(oldSelf)))
                        == 0
                  storageClassName:
                    description: |-
                      StorageClassName is the class to claim from. Left out, it is the cluster's
                      default; empty, the claim binds to a PersistentVolume that has no class.
                    maxLength: 253
                    type: string
                type: object
                x-kubernetes-validations:
                - message: storageClassName cannot be changed
                  rule: 'has(self.storageClassName) ? has(oldSelf.storageClassName)
                    && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)'
            type: object
            x-kubernetes-validations:
            - message: a group cannot become external, or cease to be
              rule: has(self.external) == has(oldSelf.external)
            - message: 'an external group runs at its hub: leave out replicas, placement,
                resources, expose and the CA''s settings'
              rule: '!has(self.external) || self.replicas == 1 && !has(self.placement)
                && !has(self.resources) && !has(self.expose) && !has(self.caSecretName)
                && !has(self.caGeneration) && !has(self.caOverlapSeconds)'
            - message: caGeneration is for the operator's own CA; to replace yours,
                change its Secret
              rule: '!has(self.caSecretName) || !has(self.caGeneration)'
          status:
            description: VolumeStorageGroupStatus is what the operator last saw of
              a group.
            properties:
              caBundle:
                description: CABundle holds, as PEM, the CAs that the group's servers
                  and nodes trust.
                type: string
              caExpiry:
                description: CAExpiry is when that CA expires.
                format: date-time
                type: string
              conditions:
                description: |-
                  Conditions are these, with the reasons for true, and then for false.
                  Ready: Serving, External; Founding, NoQuorum, DataLost, HubUnreachable.
                  Degraded: MembersImpaired; MembersHealthy.
                  Progressing: Scaling, Updating, Replacing; Settled, ApplyFailed.
                  Secured: MutualTLS, RotatingCA (kubelet has yet to update the members' files),
                  CAExpiring (yours, or a site's, is in its last third); InvalidCA, RevocationPending, Insecure.
                  DeletionBlocked: VolumesRemain.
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
              groupID:
                description: |-
                  GroupID is drawn when the group is founded. Once it is set, the operator never
                  founds the group again, even if every disk is empty.
                type: string
              issuer:
                description: |-
                  Issuer is the subject key identifier, in hex, of the CA that signs now. A node
                  whose certificate is from another asks for a new one.
                type: string
              leader:
                description: Leader names the member that orders commits, if there
                  is one.
                type: string
              members:
                description: Members are the servers that run, those that are joining
                  or leaving included.
                items:
                  description: Member is the state of one server.
                  properties:
                    address:
                      description: Address is where the other members look for it.
                        A newcomer has none.
                      type: string
                    lag:
                      description: |-
                        Lag counts the commits that a member has to catch up on. It is 0 for one that
                        is ready, and absent for one that does not answer.
                      format: int64
                      type: integer
                    name:
                      description: Name is also the name of its pod and of its Service.
                      type: string
                    problem:
                      description: Problem says what is wrong with the member, if
                        anything.
                      type: string
                    ready:
                      description: |-
                        Ready says that the member votes, hears the leader and has caught up: it is at
                        most 10 s behind, file contents included.
                      type: boolean
                    role:
                      description: |-
                        Role is Leader, Voter, Learner (it is copying the data, and has no vote yet)
                        or Outsider (it has yet to join). It is absent while no member can tell.
                      type: string
                  required:
                  - name
                  - ready
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              observedGeneration:
                description: ObservedGeneration is the generation of the spec that
                  this status describes.
                format: int64
                type: integer
              readyReplicas:
                description: ReadyReplicas is the number of members that are ready.
                format: int32
                type: integer
              revokedNodes:
                description: RevokedNodes are those of the spec that Vice has been
                  told of.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
              servers:
                description: |-
                  Servers are the addresses that clients dial, as IP:PORT, so that a node
                  needs no DNS. The first leads to any ready member, the others to one each.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: atomic
            type: object
        type: object
        x-kubernetes-validations:
        - message: 'the name becomes part of Service names: start with a letter, and
            use at most 40 of a-z, 0-9 and ''-'''
          rule: self.metadata.name.matches('^[a-z][a-z0-9-]{0,39}$')
    served: true
    storage: true
    subresources:
      status: {}
