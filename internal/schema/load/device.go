package load

import (
	"path/filepath"
	"slices"
	"strings"
)

// JarFolders are the patterns of the folders that hold a platform's jars.
var JarFolders = []string{"system/framework", "apex/*/javalib", "system_ext/framework", "product/framework", "vendor/framework"}

// DeviceFolders returns the folders of an Android file system, mounted at root,
// that hold the platform's jars.
func DeviceFolders(root string) []string {
	var folders []string
	for _, pattern := range JarFolders {
		found, _ := filepath.Glob(filepath.Join(root, filepath.FromSlash(pattern)))
		folders = append(folders, found...)
	}
	// Each APEX is mounted a second time as NAME@VERSION.
	return slices.DeleteFunc(folders, func(folder string) bool { return strings.Contains(strings.TrimPrefix(folder, root), "@") })
}
