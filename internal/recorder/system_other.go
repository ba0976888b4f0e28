//go:build !linux

package recorder

import "os"

func writeSome(*os.File, [][]byte) int { return 0 }

func outrankWorkload() (restore func()) { return func() {} }
