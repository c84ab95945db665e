version: "2"

run:
  build-tags: [e2e]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/kubecoda/kubecoda]

linters:
  default: standard
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - gomoddirectives
    - intrange
    - makezero
    - misspell
    - modernize
    - nilerr
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - thelper
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
    - wastedassign

  exclusions:
    presets: [std-error-handling]

  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    thelper:
      test: {begin: false}
      tb: {name: false}

    # Imports go one way. Tests and the command line may import both ends.
    depguard:
      rules:
        venus:
          list-mode: lax
          files: ["${base-path}/venus/**", "!$test"]
          deny:
            - {pkg: github.com/kubecoda/kubecoda/vice, desc: Venus and Vice share code only through internal/}
        # A volume's layers, from the top: volume, stream, fetch, follow, and the rest.
        below-volume:
          list-mode: lax
          files:
            - "${base-path}/venus/internal/{openfile,upload,stream,fetch,follow,metadata,mountstate,inode,powerloss,remote,scrub,sqliteset,trash,usage}/**"
            - "!$test"
          deny:
            - {pkg: github.com/kubecoda/kubecoda/venus/internal/volume, desc: volume connects its parts and none of them knows it}
        upload:
          list-mode: lax
          files: ["${base-path}/venus/internal/upload/**"]
          deny:
            - {pkg: github.com/kubecoda/kubecoda/venus/internal/openfile, desc: upload gets its cuts through an interface}
        below-stream:
          list-mode: lax
          files:
            - "${base-path}/venus/internal/{openfile,upload,fetch,follow,metadata,mountstate,inode,powerloss,remote,scrub,sqliteset,trash,usage}/**"
          deny:
            - {pkg: github.com/kubecoda/kubecoda/venus/internal/stream, desc: only volume uses streams}
        below-fetch:
          list-mode: lax
          files:
            - "${base-path}/venus/internal/{openfile,upload,follow,metadata,mountstate,inode,powerloss,remote,scrub,sqliteset,trash,usage}/**"
          deny:
            - {pkg: github.com/kubecoda/kubecoda/venus/internal/fetch, desc: fetch is above coherence and storage}
        below-follow:
          list-mode: lax
          files:
            - "${base-path}/venus/internal/{openfile,upload,metadata,mountstate,inode,powerloss,remote,scrub,sqliteset,trash,usage}/**"
          deny:
            - {pkg: github.com/kubecoda/kubecoda/venus/internal/follow, desc: follow is above storage and the mount}
        vice:
          list-mode: lax
          files: ["${base-path}/vice/**", "!$test"]
          deny:
            - {pkg: github.com/kubecoda/kubecoda/venus, desc: Venus and Vice share code only through internal/}
        shared:
          list-mode: lax
          files: ["${base-path}/internal/**", "!$test"]
          deny:
            - {pkg: github.com/kubecoda/kubecoda/venus, desc: internal/ is below Venus}
            - {pkg: github.com/kubecoda/kubecoda/vice, desc: internal/ is below Vice}
            - {pkg: github.com/kubecoda/kubecoda/cli, desc: internal/ is below the commands}
        standalone:
          list-mode: lax
          files: ["${base-path}/venus/**", "${base-path}/vice/**", "${base-path}/internal/**", "!$test"]
          deny:
            - {pkg: k8s.io/, desc: &standalone the file system runs without Kubernetes}
            - {pkg: sigs.k8s.io/, desc: *standalone}
            - {pkg: github.com/kubecoda/kubecoda/api, desc: *standalone}
            - {pkg: github.com/kubecoda/kubecoda/controllers, desc: *standalone}
            - {pkg: github.com/kubecoda/kubecoda/csi, desc: *standalone}
        kubernetes:
          list-mode: lax
          files: ["${base-path}/api/**", "${base-path}/controllers/**", "${base-path}/csi/**", "!$test"]
          deny:
            - {pkg: github.com/kubecoda/kubecoda/vice, desc: Vice is reached over the network}
        fuse:
          list-mode: lax
          files: ["$all", "!${base-path}/venus/internal/fusefs/**"]
          deny:
            - {pkg: github.com/hanwen/go-fuse, desc: only venus/internal/fusefs speaks FUSE}
