// Package parcel reads and writes the bytes of Binder calls and replies, in the
// [Format] of any Android release and of either protocol.
//
// A parcel has no type tags: the reader must ask for what the writer wrote. The
// first read that fails sets [Parcel.Err], and it and all later reads return
// zero values, so one check after the last read is enough.
//
// Objects are plain [binder.Object] values here. Package ipc wraps a Parcel so
// that they become live binders and files.
package parcel
