version: "2"
linters:
  default: standard
  enable: [depguard, errorlint, misspell, unconvert]
  exclusions:
    generated: lax
    presets: [std-error-handling]
  settings:
    # The import table of docs/architecture.md. A path allows what is below it too, unless it ends in $.
    depguard:
      rules:
        binder:
          files: ["${base-path}/binder/*.go", "!$test"]
          list-mode: lax
          deny: &ours
            - {pkg: github.com/bindertrace/bindertrace/, desc: "see the import table in docs/architecture.md"}
        parcel:
          files: ["${base-path}/binder/parcel/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/internal/android
        ipc:
          files: ["${base-path}/binder/ipc/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/binder/parcel
            - github.com/bindertrace/bindertrace/internal/android
            - github.com/bindertrace/bindertrace/internal/goroutine
        bpf:
          files: ["${base-path}/bpf/*.go", "${base-path}/internal/probes/*.go", "!$test"]
          list-mode: lax
          deny: *ours
        capture:
          files: ["${base-path}/capture/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/binder/
            - github.com/bindertrace/bindertrace/internal/probes
            - github.com/bindertrace/bindertrace/internal/statefile
            - github.com/bindertrace/bindertrace/internal/android
            - github.com/bindertrace/bindertrace/internal/version
        pcapng:
          files: ["${base-path}/pcapng/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
        decode:
          files: ["${base-path}/decode/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/decode/
            - github.com/bindertrace/bindertrace/internal/android
            - github.com/bindertrace/bindertrace/internal/human
            - github.com/bindertrace/bindertrace/internal/schema
            - github.com/bindertrace/bindertrace/internal/statefile
        emulator:
          files: ["${base-path}/emulator/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/internal/driver
            - github.com/bindertrace/bindertrace/internal/version
        servicemanager:
          files: ["${base-path}/emulator/servicemanager/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/binder/
            - github.com/bindertrace/bindertrace/internal/android
        replay:
          files: ["${base-path}/replay/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/decode
            - github.com/bindertrace/bindertrace/internal/calldiff
            - github.com/bindertrace/bindertrace/internal/driver
            - github.com/bindertrace/bindertrace/internal/files
            - github.com/bindertrace/bindertrace/internal/human
            - github.com/bindertrace/bindertrace/internal/managercheck
            - github.com/bindertrace/bindertrace/internal/render
            - github.com/bindertrace/bindertrace/internal/retrace
        bindertest:
          files: ["${base-path}/bindertest/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/binder/
            - github.com/bindertrace/bindertrace/decode
            - github.com/bindertrace/bindertrace/emulator
            - github.com/bindertrace/bindertrace/pcapng
            - github.com/bindertrace/bindertrace/replay
            - github.com/bindertrace/bindertrace/internal/files
            - github.com/bindertrace/bindertrace/internal/goroutine
            - github.com/bindertrace/bindertrace/internal/standin
        retrace:
          files: ["${base-path}/internal/retrace/*.go", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/internal/driver
        schema:
          files: ["${base-path}/internal/schema/**", "!$test"]
          list-mode: lax
          deny: *ours
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/internal/android
            - github.com/bindertrace/bindertrace/internal/schema
        # The core is a pure state machine: no clock, lock, chance or I/O.
        driver:
          files: ["${base-path}/internal/driver/*.go", "!$test"]
          list-mode: lax
          deny:
            - {pkg: github.com/bindertrace/bindertrace/}
            - {pkg: math/rand}
            - {pkg: os}
            - {pkg: sync}
            - {pkg: syscall}
            - {pkg: time}
          allow:
            - github.com/bindertrace/bindertrace/binder$
            - github.com/bindertrace/bindertrace/internal/statefile
formatters:
  enable: [gofmt]
