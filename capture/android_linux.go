package capture

import (
	"cmp"
	"context"
	"os/exec"
	"path"
	"strconv"
	"strings"
	"time"
)

// androidBuild identifies the Android that the tracer runs on or, failing that,
// the first one that holds a device from inside a container.
func (h *system) androidBuild(snap *snapshot) (fingerprint string, sdk int) {
	roots := []string{"/"}
	for _, o := range snap.opens {
		if root := h.proc(o.pid, "root"); root != "" && root != roots[len(roots)-1] {
			roots = append(roots, root)
		}
	}
	for _, root := range roots {
		properties := parseProperties(readForeign(path.Join(root, "system/build.prop")))
		if sdk, _ = strconv.Atoi(properties["ro.build.version.sdk"]); sdk == 0 {
			continue
		}
		// Since Android 10, init composes the fingerprint, and no file holds it.
		if root == "/" {
			ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
			output, _ := exec.CommandContext(ctx, "/system/bin/getprop", "ro.build.fingerprint").Output()
			cancel()
			fingerprint = strings.TrimSpace(string(output))
		}
		return cmp.Or(fingerprint, properties["ro.build.fingerprint"], properties["ro.system.build.fingerprint"]), sdk
	}
	return "", 0
}
