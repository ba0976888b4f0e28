package emulator

import "golang.org/x/sys/windows"

func duplicateDescriptor(handle uintptr) (uintptr, error) {
	var own windows.Handle
	self := windows.CurrentProcess()
	err := windows.DuplicateHandle(self, windows.Handle(handle), self, &own, 0, false, windows.DUPLICATE_SAME_ACCESS)
	return uintptr(own), err
}
