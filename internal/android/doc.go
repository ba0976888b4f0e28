// Package android holds what differs between Android releases on the wire, as
// data: the interface token, the stability word, and the numbering of
// IServiceManager. The parcel writer, the servicemanager and the decoder all
// read the same tables.
package android
