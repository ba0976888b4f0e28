package driver

// Cell holds a value of the front end's that [Driver.Restore] takes back
// together with the driver's own state. Read Value freely; change it through
// Edit, and replace rather than modify any slice in it.
type Cell[T any] struct {
	Value T
	epoch epoch
}

// Edit returns the value, ready to be changed.
func (c *Cell[T]) Edit(d *Driver) *T {
	if c.epoch != d.epoch {
		save(d, c, &c.epoch)
	}
	return &c.Value
}

// Init sets a cell that no earlier snapshot has a use for.
func (c *Cell[T]) Init(d *Driver, value T) {
	if c.epoch != 0 {
		c.Edit(d)
	}
	c.Value, c.epoch = value, d.epoch
}

// List is a [Cell] for a slice.
type List[T comparable] struct{ list list[T] }

// Items is valid until the next change.
func (l *List[T]) Items() []T { return l.list.items }

// Push appends an item.
func (l *List[T]) Push(d *Driver, item T) { l.list.push(d, item) }

// Remove does nothing if the item is absent.
func (l *List[T]) Remove(d *Driver, item T) { l.list.remove(d, item) }
