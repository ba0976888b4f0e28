package idl

import (
	"slices"
	"strings"
)

// find returns the version of a declaration that lies nearest to from in the
// folder tree. That keeps each frozen version, and each Android release of a
// folder that has several, among its own types.
func (l *linker) find(name string, from *File) *decl {
	var best *decl
	bestShared := -1
	for _, d := range l.byName[name] {
		if shared := sharedFolders(d.file.path, from.path); shared > bestShared {
			best, bestShared = d, shared
		}
	}
	return best
}

func sharedFolders(a, b string) int {
	if a == b {
		return len(a)
	}
	shared := 0
	for i := 0; i < min(len(a), len(b)) && a[i] == b[i]; i++ {
		if a[i] == '/' || a[i] == '\\' {
			shared++
		}
	}
	return shared
}

// lookup resolves a type name as it is written in scope. If there is no such
// declaration it returns the qualified name that the imports suggest.
func (l *linker) lookup(name string, scope *decl) (*decl, string) {
	head, _, _ := strings.Cut(name, ".")
	for s := scope; s != nil; s = s.parent {
		if s.nested[head] != nil {
			return l.find(s.name+"."+name, s.file), s.name + "." + name
		}
	}
	candidates := aidlCandidates
	if scope.file.hidl {
		candidates = l.hidlCandidates
	}
	names := candidates(name, scope)
	for _, qualified := range names {
		if d := l.find(qualified, scope.file); d != nil {
			return d, qualified
		}
	}
	return nil, names[0]
}

// imported completes name by the import that ends in its first part.
func imported(name string, imports []string) (string, bool) {
	head, _, _ := strings.Cut(name, ".")
	for _, path := range imports {
		if prefix, ok := strings.CutSuffix(path, head); ok && (strings.HasSuffix(prefix, ".") || strings.HasSuffix(prefix, ":")) {
			return prefix + name, true
		}
	}
	return "", false
}

// preloaded are the packages of the framework types that the SDK's compiler
// knows without an import, for those whose layout is built in.
var preloaded = map[string]string{
	"Bundle": "android.os.", "PersistableBundle": "android.os.", "ParcelFileDescriptor": "android.os.",
	"ParcelableHolder": "android.os.", "UserHandle": "android.os.", "Message": "android.os.", "Messenger": "android.os.",
	"Intent": "android.content.", "ComponentName": "android.content.", "ClipData": "android.content.",
	"AttributionSource": "android.content.", "Uri": "android.net.", "Rect": "android.graphics.", "CharSequence": "java.lang.",
}

func aidlCandidates(name string, scope *decl) []string {
	f := scope.file
	if qualified, ok := imported(name, f.imports); ok {
		return []string{qualified}
	}
	local := f.pkg + "." + name
	if pkg := preloaded[name]; pkg != "" {
		if slices.ContainsFunc(f.decls, func(d *decl) bool { return d.name == local }) {
			return []string{local}
		}
		return []string{pkg + name, local}
	}
	if f.pkg == "" || strings.Contains(name, ".") && name[0] >= 'a' {
		return []string{name, local}
	}
	return []string{local, name}
}

// qualifyHIDL completes the package of a name that begins with a version or has none.
func qualifyHIDL(name, pkg string) string {
	switch at := strings.IndexByte(name, '@'); {
	case at < 0:
		return pkg + "::" + name
	case at == 0:
		unversioned, _, _ := strings.Cut(pkg, "@")
		return unversioned + name
	}
	return name
}

func (l *linker) hidlCandidates(name string, scope *decl) []string {
	f := scope.file
	names := []string{qualifyHIDL(name, f.pkg)}
	if strings.IndexByte(name, '@') > 0 {
		return names
	}
	version, local, versioned := strings.Cut(name, "::")
	if !versioned {
		version, local = "", name
	}
	// What a package's types.hal imports, all its files see.
	var imports []string
	for _, path := range slices.Concat(f.imports, l.sharedImports[f.pkg]) {
		if path = qualifyHIDL(path, f.pkg); strings.Contains(path, version) {
			imports = append(imports, path)
		}
	}
	if qualified, ok := imported(local, imports); ok {
		names = append(names, qualified)
	}
	for _, path := range imports {
		pkg, _, _ := strings.Cut(path, "::")
		names = append(names, pkg+"::"+local)
	}
	for _, path := range imports {
		names = append(names, path+"."+local)
	}
	return names
}
