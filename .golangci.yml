version: "2"

run:
  build-tags: [interop]
  relative-path-mode: gomod

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/tensorswap/tswap]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - fatcontext
    - gocheckcompilerdirectives
    - gocritic
    - godox
    - intrange
    - makezero
    - mirror
    - nilnesserr
    - nolintlint
    - nosprintfhostport
    - reassign
    - sloglint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign

  exclusions:
    presets: [std-error-handling]
    rules:
      # Neither can see through a test's helpers.
      - { path: _test\.go$, linters: [bodyclose, unparam] }
      # These methods are an interface's, by way of the types that embed them.
      - { path: ^bench/others\.go$, text: plainServer, linters: [unparam] }
      # What is deprecated for users is still how tswap's own layers reach each other.
      - { text: "^SA1019: .*[Kk]eeps working", linters: [staticcheck] }
      # Which side of De Morgan's law reads better is the author's choice.
      - { text: "^QF1001:", linters: [staticcheck] }

  settings:
    errcheck:
      # It checks the error itself, and returns it for the tests that look closer.
      exclude-functions: ["(*github.com/tensorswap/tswap/node_test.running).fails"]

    gocritic:
      # One action to a statement: no side effect in the header of an if.
      enabled-checks: [initClause]

    nolintlint:
      require-explanation: true
      require-specific: true

    # Imports point down this list: a layer may not import one that stands before
    # it. Tests may, to put a package to work in a real node. The compiler already
    # keeps all of these from what lies under cmd/tswap/internal.
    depguard:
      rules:
        node-parts:
          files: ["${base-path}/node/internal/**", "!$test"]
          deny: [&node { pkg: github.com/tensorswap/tswap/node$, desc: &up "it is a higher layer" }]
        session:
          files: ["${base-path}/session/**", "!$test"]
          deny: [*node]
        internal:
          files: ["${base-path}/internal/**", "!$test"]
          deny: [*node, &session { pkg: github.com/tensorswap/tswap/session, desc: *up }]
        wires:
          files: ["${base-path}/bitswap/**", "${base-path}/tensorswap/**", "!$test"]
          deny: [*node, *session, &provider { pkg: github.com/tensorswap/tswap/internal/provider, desc: *up }]
        # Any layer may import these, so they lean on none that does I/O with peers.
        leaves:
          files: ["${base-path}/internal/{address,content,system,throttle,version,wire}/**", "${base-path}/scheduler/**", "!$test"]
          deny:
            - *node
            - *session
            - *provider
            - &bitswap { pkg: github.com/tensorswap/tswap/bitswap, desc: *up }
            - &tensorswap { pkg: github.com/tensorswap/tswap/tensorswap, desc: *up }
        peerscore:
          files: ["${base-path}/peerscore/**", "!$test"]
          deny: [*node, *session, *provider, *bitswap, *tensorswap,
            &scheduler { pkg: github.com/tensorswap/tswap/scheduler, desc: *up }]
        blockstore:
          files: ["${base-path}/blockstore/**", "!$test"]
          deny: [*node, *session, *provider, *bitswap, *tensorswap, *scheduler,
            &peerscore { pkg: github.com/tensorswap/tswap/peerscore, desc: *up }]
        model:
          files: ["${base-path}/model/**", "!$test"]
          deny: [*node, *session, *provider, *bitswap, *tensorswap, *scheduler, *peerscore,
            { pkg: github.com/tensorswap/tswap/blockstore, desc: *up }]
        stream:
          files: ["${base-path}/stream/**", "!$test"]
          list-mode: lax
          allow: [github.com/tensorswap/tswap/stream/]
          deny: [{ pkg: github.com/tensorswap/tswap/, desc: the protocol libraries know nothing of tswap }]

        no-io:
          files: ["${base-path}/scheduler/**", "${base-path}/peerscore/**", "!$test"]
          deny:
            - { pkg: os$, desc: &pure "this package decides, and its caller acts" }
            - { pkg: net$, desc: *pure }
        rig:
          files: ["$all", "!${base-path}/bench/**", "!${base-path}/compat/**", "!$test"]
          deny: [{ pkg: github.com/tensorswap/tswap/internal/rig, desc: it is for checks and the benchmark }]
