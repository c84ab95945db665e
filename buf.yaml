version: v2
modules:
  - path: internal/rpc/vicepb
