//go:build linux

// Command story plays package story's story as real processes on a binder device.
package main

import (
	"flag"

	"github.com/bindertrace/bindertrace/internal/story"
	"github.com/bindertrace/bindertrace/internal/story/cast"
)

func main() {
	options := cast.Flags()
	flag.Parse()
	stage := func(name string) (story.Actor, error) { return cast.Start(name) }
	options.Main(
		func() error { return story.Run(stage, !options.ExternalManager) },
		func(name string) story.Role { return story.Roles[name] },
	)
}
