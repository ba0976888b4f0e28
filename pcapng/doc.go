// Package pcapng stores Binder events in pcapng files that standard tools open.
//
// [Writer] is a [binder.Sink] and [Reader] a [binder.Source]. The reader also
// takes gzip and zstd, either byte order, files saved again by Wireshark, and
// binderdump's captures. [Layer] decodes the packets for gopacket.
// docs/format.md describes the bytes.
package pcapng
