package lab

import (
	"fmt"
	"os"
	"path/filepath"
)

// Arch is a guest architecture, as both Go and Debian name it.
type Arch string

// The architectures that the lab boots.
const (
	AMD64 Arch = "amd64"
	ARM64 Arch = "arm64"
	// ARM is only for [BuildC]: a 32-bit program in an arm64 guest.
	ARM Arch = "arm"
)

// Kernel is something to boot.
type Kernel struct {
	Name string
	Arch Arch
	// Package is the Debian meta-package, since exact versions come and go.
	Package string
	// Image is the path of a kernel built elsewhere, in place of Package. It
	// needs binder, virtio-pci, 9p, devtmpfs and the serial console built in.
	Image string
	// CPU replaces the model of an arm64 guest's processor.
	CPU string
}

// Debian's kernels.
var (
	Linux61       = Kernel{Name: "6.1", Arch: AMD64, Package: "linux-image-amd64"}
	Linux612      = Kernel{Name: "6.12", Arch: AMD64, Package: "linux-image-6.12-amd64"}
	Linux612ARM64 = Kernel{Name: "6.12-arm64", Arch: ARM64, Package: "linux-image-6.12-arm64"}
)

// Kernels returns one kernel of each driver version.
func Kernels() []Kernel { return []Kernel{Linux61, Linux612} }

// shareModules are what the 9p share needs, in load order. A kernel may have
// any of them built in.
var shareModules = []string{
	"virtio_ring", "virtio", "virtio_pci_modern_dev", "virtio_pci_legacy_dev", "virtio_pci",
	"netfs", "fscache", "9pnet", "9pnet_virtio", "9p",
}

const binderModule = "binder_linux"

// CacheDir returns the folder, outside the checkout, that keeps downloads.
func CacheDir() (string, error) {
	dir := os.Getenv("BINDERTRACE_CACHE")
	if dir == "" {
		base, err := os.UserCacheDir()
		if err != nil {
			return "", fmt.Errorf("%w; set BINDERTRACE_CACHE to a folder for downloads", err)
		}
		dir = filepath.Join(base, "bindertrace")
	}
	return dir, os.MkdirAll(dir, 0o755)
}

// bootFiles are the host paths of what a guest boots from.
type bootFiles struct {
	image, busybox string
	// modules is a folder, empty for a kernel with everything built in.
	modules string
}

// Fetch downloads what booting k takes, unless the cache has it.
func (k Kernel) Fetch() error {
	_, err := k.bootFiles()
	return err
}

func (k Kernel) bootFiles() (bootFiles, error) {
	shell, err := cachedPackage(k.Arch, "busybox-static", keepBusybox)
	if err != nil {
		return bootFiles{}, err
	}
	files := bootFiles{image: k.Image, busybox: filepath.Join(shell, "busybox")}
	if k.Image == "" {
		if files.modules, err = cachedPackage(k.Arch, k.Package, keepKernel); err != nil {
			return bootFiles{}, err
		}
		files.image = filepath.Join(files.modules, "vmlinuz")
	}
	return files, nil
}
