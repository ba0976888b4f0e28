//go:build !linux

package recorder

func outrankWorkload() (restore func()) { return func() {} }
