// Package binder is the vocabulary that the rest of bindertrace shares: the
// kernel's Binder ABI as plain constants and structs, the BC_ and BR_ command
// streams, and [Event], the record of what one thread did at the driver's
// boundary.
//
// The constants mirror include/uapi/linux/android/binder.h of Linux 6.12 and
// have their protocol 8 values. [Protocol] converts them to and from bytes.
package binder

import "encoding/binary"

// Every architecture that Android runs on is little-endian.
var le = binary.LittleEndian
