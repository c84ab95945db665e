version: v2
plugins:
  - local: protoc-gen-go
    out: internal/rpc/vicepb
    opt: paths=source_relative
  - local: protoc-gen-go-grpc
    out: internal/rpc/vicepb
    opt: paths=source_relative
