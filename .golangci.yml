version: "2"

run:
  timeout: 30m # it shares the processors with the tests

formatters:
  enable: [gofmt, goimports]

linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, misspell, nilerr, nolintlint, unconvert, usetesting, wastedassign]
  settings:
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    nolintlint:
      require-explanation: true
      require-specific: true
    # Imports run downward only: each rule names what a layer may take from this module.
    depguard:
      rules:
        fuse-stays-in-fs:
          files: ["$all", "!**/fs/*.go", "!**/tests/**", "!**/hack/bench/internal/spindle/*.go"]
          deny:
            - { pkg: github.com/hanwen/go-fuse, desc: only fs knows FUSE }
        bottom:
          list-mode: lax
          files: ["**/disks/**", "**/coder/**", "**/classify/**", "**/internal/device/**", "**/internal/wire/**"]
          allow:
            - github.com/apprfs/apprfs/disks
            - github.com/apprfs/apprfs/coder
            - github.com/apprfs/apprfs/classify
            - github.com/apprfs/apprfs/internal/device
            - github.com/apprfs/apprfs/internal/wire
            - github.com/apprfs/apprfs/internal/video/bitstream
            - github.com/apprfs/apprfs/internal/testkit/clips
            - github.com/apprfs/apprfs/internal/testkit/fakedisk
            - github.com/apprfs/apprfs/internal/testkit/s3test
            - github.com/apprfs/apprfs/internal/store/placement
          deny: &module
            - { pkg: github.com/apprfs/apprfs, desc: imports run downward only }
        journal:
          list-mode: lax
          files: ["**/journal/**"]
          allow:
            - github.com/apprfs/apprfs/disks
            - github.com/apprfs/apprfs/internal/wire
            - github.com/apprfs/apprfs/internal/testkit/fakedisk
          deny: *module
        independent-reader:
          list-mode: lax
          files: ["**/internal/testkit/formatreader/**"]
          deny:
            - { pkg: github.com/apprfs/apprfs, desc: the reader follows docs/format.md alone }
        store:
          files: ["**/internal/store/**", "**/internal/buffer/**", "**/internal/wake/**"]
          deny:
            - { pkg: github.com/apprfs/apprfs/internal/video, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/internal/pool, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/internal/tend, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/internal/admin, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/fs, desc: imports run downward only }
        video:
          files: ["**/internal/video/**"]
          deny:
            - { pkg: github.com/apprfs/apprfs/internal/pool, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/internal/tend, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/internal/admin, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/fs, desc: imports run downward only }
        pool:
          files: ["**/internal/pool/**"]
          deny:
            - { pkg: github.com/apprfs/apprfs/internal/tend, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/internal/admin, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/fs, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/internal/video/restore, desc: only jobs run ffmpeg }
        writeback:
          files: ["**/internal/pool/writeback/**"]
          deny:
            - { pkg: github.com/apprfs/apprfs/internal/video, desc: the write buffer knows no video }
            - { pkg: github.com/apprfs/apprfs/classify, desc: the write buffer knows no video }
        tend:
          files: ["**/internal/tend/**", "!$test"]
          deny:
            - { pkg: github.com/apprfs/apprfs/internal/admin, desc: imports run downward only }
            - { pkg: github.com/apprfs/apprfs/fs, desc: imports run downward only }
        jobs:
          files: ["**/internal/tend/*/*.go"]
          deny:
            - { pkg: github.com/apprfs/apprfs/internal/pool$, desc: "a job declares what it needs, and package tend supplies it" }
            - { pkg: github.com/apprfs/apprfs/internal/pool/writeback, desc: "a job declares what it needs, and package tend supplies it" }
        product:
          files: ["$all", "!$test", "!**/internal/testkit/**", "!**/hack/**"]
          deny:
            - { pkg: github.com/apprfs/apprfs/internal/testkit, desc: it is for tests }

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
