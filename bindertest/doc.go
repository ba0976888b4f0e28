// Package bindertest runs Binder code in "go test", with no kernel, phone or
// root. [New] gives a [World]: an emulated driver with a servicemanager, in
// which a test starts processes that use package ipc. When the test ends the
// world is checked for leaks and torn down.
//
// A test can kill or freeze a [Process] or fill its buffer, record the traffic
// and compare it with a golden capture ([Config]), try many interleavings and
// repeat the one that failed ([Explore]), and put a service that was recorded on
// a device in the place of the real one ([World.StandIn]).
package bindertest
