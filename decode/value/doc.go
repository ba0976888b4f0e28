// Package value holds what a parcel means once it is decoded: a tree of typed
// values, each with the bytes that it came from.
package value
