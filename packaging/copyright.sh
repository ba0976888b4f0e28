#!/bin/sh
# Prints our licence, and those of the code that the static binaries contain.
set -eu
cat LICENSE
{
	echo "Go $(go env GOROOT)"
	for os in linux darwin windows; do
		GOOS=$os go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/bindertrace
	done
} | sort -u | while read -r name dir; do
	printf '\n---- %s ----\n\n' "$name"
	# Some distributions keep Go's licence elsewhere.
	cat "$dir"/LICENSE* || [ "$name" = Go ]
done
