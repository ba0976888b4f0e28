# "make dist" sets the variables.
name: bindertrace
arch: ${ARCH}
version: ${VERSION}
section: devel
priority: optional
maintainer: ${MAINTAINER}
license: MIT
description: |
  Record, decode and replay Android's Binder IPC
  eBPF probes record the kernel's Binder traffic into pcapng, a decoder
  rebuilds the calls and their parcels, and an emulator of the driver replays
  a capture and shows what differs.
suggests: [adb, wireshark]
umask: 0o022
contents:
  - {src: "dist/bindertrace-linux-${ARCH}", dst: /usr/bin/bindertrace, expand: true, file_info: {mode: 0755}}
  # What "capture --adb" pushes to a device of the other architecture.
  - {src: "dist/bindertrace-linux-${OTHER}", dst: "/usr/lib/bindertrace/bindertrace-linux-${OTHER}", expand: true, file_info: {mode: 0755}}
  - {src: dist/completions/bindertrace.bash, dst: /usr/share/bash-completion/completions/bindertrace}
  - {src: dist/completions/bindertrace.zsh, dst: /usr/share/zsh/vendor-completions/_bindertrace}
  - {src: dist/completions/bindertrace.fish, dst: /usr/share/fish/vendor_completions.d/bindertrace.fish}
  - {src: dist/man/, dst: /usr/share/man/man1/}
  - {src: README.md, dst: /usr/share/doc/bindertrace/README.md}
  - {src: docs, dst: /usr/share/doc/bindertrace/docs, type: tree}
  - {src: dist/copyright, dst: /usr/share/doc/bindertrace/copyright}
