package driver

import "github.com/bindertrace/bindertrace/binder"

// Driver is one kernel's worth of Binder: any number of devices, which share
// only the id counter and the freezer's view of processes.
type Driver struct {
	Hooks    Hooks
	Observer Observer
	// Recycle reuses the memory of finished transactions. It is for a front end
	// that takes no snapshots, and keeps no transaction or buffer between steps.
	Recycle bool

	profile  Profile
	rust     bool
	protocol binder.Protocol
	// word is the size of a pointer.
	word uint64
	// commands holds the word of each BC_ command, by its number.
	commands [32]uint32

	history
	// lastID numbers transactions, nodes and refs alike.
	lastID uint32 // binder_last_id
	// processes is in order of opening, and keeps one until its release ends.
	processes roster[*Process] // binder_procs
	// deadNodes have lost their process but are still referred to.
	deadNodes sorted[*Node] // binder_dead_nodes
	spare     []*Transaction
}

// New returns a driver with no devices.
func New(profile Profile) *Driver {
	d := &Driver{profile: profile, rust: profile.Rust, protocol: profile.Protocol, word: uint64(profile.Protocol.WordSize())}
	var encoded []byte
	for _, op := range binder.Ops() {
		if isCommand(op) {
			encoded = d.protocol.AppendCommand(encoded[:0], &binder.Command{Op: op})
			d.commands[encoded[0]] = le.Uint32(encoded)
		}
	}
	return d
}

// Profile returns what the driver was made with.
func (d *Driver) Profile() Profile { return d.profile }

// Processes lists the opens that have not been fully released, oldest first.
func (d *Driver) Processes() []*Process { return d.processes.oldestFirst() }

func (d *Driver) newID() uint32 {
	d.lastID++
	return d.lastID
}

// Context is a device: a world of its own, with its own handle 0 (struct binder_context).
type Context struct {
	ID   binder.DeviceID
	Name string

	d       *Driver
	epoch   epoch
	manager *Node // binder_context_mgr_node
	// The first manager's uid owns the role for good.
	managerUID binder.UID // binder_context_mgr_uid
	claimed    bool       // uid_valid(binder_context_mgr_uid)
}

// NewContext adds a device. The id is only for the front end and its observer.
func (d *Driver) NewContext(id binder.DeviceID, name string) *Context {
	return &Context{ID: id, Name: name, d: d}
}

// Manager returns the process that is handle 0, if there is one.
func (x *Context) Manager() *Process {
	if x.manager == nil {
		return nil
	}
	return x.manager.owner
}

func (x *Context) edit() {
	if x.epoch != x.d.epoch {
		save(x.d, x, &x.epoch)
	}
}

// becomeManager makes one of the caller's nodes handle 0 (binder_ioctl_set_ctx_mgr).
func (c *Call) becomeManager(o binder.Object) binder.Errno {
	if c.d.rust {
		return c.becomeManagerRust(o)
	}
	if errno := c.mayBeManager(); errno != 0 {
		return errno
	}
	n := c.process.nodeFor(o)
	// The driver holds these counts for ever.
	n.holdLocal(true)
	n.holdLocal(false)
	c.setManager(n)
	return 0
}

func (c *Call) mayBeManager() binder.Errno {
	switch x := c.process.Context; {
	case x.manager != nil:
		return binder.EBUSY
	case !c.permitted(AccessManager, nil):
		return binder.EACCES
	case x.claimed && x.managerUID != c.UID:
		return binder.EPERM
	}
	return 0
}

// setManager skips the handshakes.
func (c *Call) setManager(n *Node) {
	n.toldStrong, n.toldWeak = true, true
	x := c.process.Context
	x.edit()
	x.manager, x.managerUID, x.claimed = n, c.UID, true
}
