package capture

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bindertrace/bindertrace/binder"
)

const (
	packagesFile = "data/system/packages.list"
	// A uid is a user's number times uidsPerUser plus an app id.
	uidsPerUser = 100000
	firstAppID  = 10000
)

// packageList finds Android packages by uid. The zero value is ready for use.
type packageList struct {
	byNamespace map[uint32]*packageFile
}

type packageFile struct {
	modified time.Time
	byAppID  map[binder.UID][]string
}

// find returns a process's package, by the list of the Android at root.
func (l *packageList) find(p *binder.Process, root string) string {
	if root == "" {
		return ""
	}
	file := l.byNamespace[p.Namespace]
	if info, err := os.Stat(filepath.Join(root, packagesFile)); err == nil && (file == nil || !file.modified.Equal(info.ModTime())) {
		file = &packageFile{info.ModTime(), parsePackages(readForeign(filepath.Join(root, packagesFile)))}
		if l.byNamespace == nil {
			l.byNamespace = map[uint32]*packageFile{}
		}
		l.byNamespace[p.Namespace] = file
	}
	if file == nil {
		return ""
	}
	// Packages can share a uid. An app's processes are named "package" or "package:more".
	appID := p.UID % uidsPerUser
	names := file.byAppID[appID]
	if named, _, _ := strings.Cut(p.Name, ":"); slices.Contains(names, named) {
		return named
	}
	if len(names) == 1 && appID >= firstAppID {
		return names[0]
	}
	return ""
}

// readForeign reads a file that a container controls, and so could make a pipe
// that never ends.
func readForeign(path string) string {
	const limit = 16 << 20
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > limit {
		return ""
	}
	text, _ := os.ReadFile(path)
	return string(text)
}

// parsePackages reads lines that begin with a package and its app id.
func parsePackages(text string) map[binder.UID][]string {
	byAppID := map[binder.UID][]string{}
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); len(words) > 1 {
			if id, err := strconv.ParseUint(words[1], 10, 32); err == nil {
				byAppID[binder.UID(id)] = append(byAppID[binder.UID(id)], words[0])
			}
		}
	}
	return byAppID
}

// parseProperties reads a build.prop.
func parseProperties(text string) map[string]string {
	properties := map[string]string{}
	for line := range strings.Lines(text) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), "="); ok && !strings.HasPrefix(key, "#") {
			properties[key] = value
		}
	}
	return properties
}
