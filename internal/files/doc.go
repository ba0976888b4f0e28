// Package files opens what a command reads and writes, with the same rules
// for all: "-" is a standard stream, errors name the file, no output replaces
// an input, and a failed write leaves the old file as it was.
package files
