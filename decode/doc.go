// Package decode turns Binder events into calls.
//
// A [Decoder] is a [binder.Sink]. It pairs each request with its reply, follows
// binder objects and service names from process to process, explains failures,
// and hands each [Call] to a function. It needs no particular producer: kernel
// ids, one side of a call, or part of a payload may be missing. Its memory
// follows what is alive in the traced system, not the length of the stream.
//
// Parcels are decoded only on demand, by [Call.Arguments] and [Call.Results],
// using the [Schemas] that were given, that the stream carries, or that are
// built in.
package decode
