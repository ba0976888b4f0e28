package decode

import (
	"maps"
	"slices"
	"sync"

	"github.com/bindertrace/bindertrace/internal/schema"
	"github.com/bindertrace/bindertrace/internal/schema/load"
)

// Schemas are descriptions of interfaces. Several decoders may share them.
type Schemas struct {
	// Problems are the files and declarations that had to be left out, each
	// with its place and cause.
	Problems []error

	source schema.Source
}

// LoadSchemas reads AIDL, HIDL, DEX and packs from files, folders and archives.
// It fails if a path cannot be read, or if none yields anything.
func LoadSchemas(paths ...string) (*Schemas, error) {
	source, problems, err := load.Paths(paths...)
	if err != nil {
		return nil, err
	}
	return &Schemas{problems, source}, nil
}

// all is empty for nil schemas, and for the zero value.
func (s *Schemas) all() schema.Source {
	if s == nil || s.source == nil {
		return schema.Sources{}
	}
	return s.source
}

// catalog is the schemas of one stream: the user's, then those that it carries.
// Cloned calls consult it from other goroutines.
type catalog struct {
	given schema.Source

	mu      sync.RWMutex
	carried map[string]*schema.Pack
}

// carry adds a pack from the stream, and returns the names that it declares.
func (c *catalog) carry(pack *schema.Pack) []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	names := pack.Names()
	for _, name := range names {
		c.carried[name] = pack
	}
	return names
}

func (c *catalog) fromUser(name string) []*schema.Decl { return c.given.Lookup(name) }

func (c *catalog) fromStream(name string) []*schema.Decl {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if pack := c.carried[name]; pack != nil {
		return pack.Lookup(name)
	}
	return nil
}

// Lookup implements [schema.Source].
func (c *catalog) Lookup(name string) []*schema.Decl {
	if versions := c.fromUser(name); len(versions) > 0 {
		return versions
	}
	return c.fromStream(name)
}

// Names implements [schema.Source].
func (c *catalog) Names() []string {
	c.mu.RLock()
	defer c.mu.RUnlock()
	names := append(slices.Collect(maps.Keys(c.carried)), c.given.Names()...)
	slices.Sort(names)
	return slices.Compact(names)
}
