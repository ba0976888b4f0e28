package pcapng

import (
	"cmp"
	"fmt"
	"path"
	"strings"

	"github.com/bindertrace/bindertrace/binder"
)

// importer turns binderdump's frames into events. That tool records neither
// opens nor mappings, so each process gets one prior open for each device.
type importer struct {
	devices   [256]bool
	processes map[binder.PID]*dumpProcess
	lastOpen  binder.OpenID
	// writing holds, for each thread, the ioctl whose write half was seen.
	writing map[binder.TID]uint64

	base   binder.Event
	events []binder.Event
}

type dumpProcess struct {
	binder.Process
	opens []binder.Event
}

func (r *Reader) importPacket(p *packet, body []byte) error {
	version, err := dumpVersion(p.iface, &r.scanner.section)
	if err != nil {
		return err
	}
	r.sawTraffic = true
	frame, err := parseDumpFrame(body)
	if err != nil {
		return err
	}
	if r.importer == nil {
		r.importer = &importer{processes: map[binder.PID]*dumpProcess{}, writing: map[binder.TID]uint64{}}
		r.queue = append(r.queue, binder.Event{Kind: binder.KindInfo, ID: p.frame, Time: p.time, Info: dumpInfo(version, frame.sdk, &r.scanner.section)})
	}
	r.queue = append(r.queue, r.importer.convert(p, frame)...)
	return nil
}

func dumpVersion(iface *captureInterface, s *section) (string, error) {
	for _, text := range append([]string{iface.description}, s.comments...) {
		version, found := strings.CutPrefix(text, "binderdump-version=")
		switch {
		case strings.HasPrefix(version, "1.") && found:
			return version, nil
		case found && !strings.HasPrefix(version, "0."):
			return "", fmt.Errorf("%w: binderdump %q is newer than the 1.x that this release imports; use a newer bindertrace", ErrVersion, version)
		}
	}
	return "", fmt.Errorf("%w: binderdump before 1.0.0 changed its layout without saying so; record again with 1.0.0 or later", ErrVersion)
}

func dumpInfo(version string, sdk int, s *section) *binder.Info {
	info := &binder.Info{
		Producer: "binderdump " + version, Backend: "binderdump", SDK: sdk,
		Filter: "binderdump does not say what it lost or what was filtered out",
		Blind:  []string{"opens and mappings", "the starting state", "arguments of ioctls other than BINDER_WRITE_READ", "security contexts", "lost events"},
	}
	if len(s.comments) >= 3 {
		info.Fingerprint = s.comments[1]
		info.Kernel, _, _ = strings.Cut(strings.TrimPrefix(s.comments[2], "Linux version "), " ")
	}
	return info
}

func (m *importer) emit(kind binder.Kind) *binder.Event {
	m.events = append(m.events, m.base)
	e := &m.events[len(m.events)-1]
	e.Kind = kind
	return e
}

func (m *importer) convert(p *packet, f *dumpFrame) []binder.Event {
	m.events, m.base = m.events[:0], binder.Event{ID: p.frame, Time: p.time}
	if !f.hasIoctl {
		m.exited(f)
		return m.events
	}
	if f.hasTransaction && f.transaction.PeerPID != 0 && m.processes[f.transaction.PeerPID] == nil {
		m.describe(f.transaction.PeerPID, binder.Process{Name: f.peerName, UID: binder.UnknownUID})
	}
	process := m.describe(f.pid, binder.Process{Name: f.name, UID: f.uid, Compat: f.compat})
	m.base.Device = binder.DeviceID(f.device) + 1
	if !m.devices[f.device] {
		m.devices[f.device] = true
		m.emit(binder.KindDevice).DeviceInfo = &binder.DeviceInfo{Name: path.Base(cmp.Or(p.iface.name, "binder")), Protocol: binder.Protocol8}
	}
	m.base.PID = f.pid
	m.selectOpen(process)
	m.base.TID, m.base.UID, m.base.Request = f.tid, f.uid, f.request
	m.convertIoctl(f)
	return m.events
}

func (m *importer) exited(f *dumpFrame) {
	delete(m.writing, f.tid)
	if process := m.processes[f.pid]; process != nil && f.kind == dumpProcessExit {
		for _, open := range process.opens {
			release := m.emit(binder.KindRelease)
			release.Device, release.Open, release.PID = open.Device, open.Open, f.pid
		}
		delete(m.processes, f.pid)
	}
}

func (m *importer) describe(pid binder.PID, now binder.Process) *dumpProcess {
	process, known := m.processes[pid]
	if !known {
		process = &dumpProcess{}
		m.processes[pid] = process
	}
	now.Name, now.Compat = cmp.Or(now.Name, process.Name), now.Compat || process.Compat
	if !known || process.Process != now {
		process.Process = now
		e := m.emit(binder.KindProcess)
		e.PID, e.Process = pid, &now
	}
	return process
}

func (m *importer) selectOpen(process *dumpProcess) {
	for _, open := range process.opens {
		if open.Device == m.base.Device {
			m.base.Open = open.Open
			return
		}
	}
	m.lastOpen++
	m.base.Open = m.lastOpen
	m.emit(binder.KindOpen).Prior = true
	process.opens = append(process.opens, m.base)
}

func (m *importer) convertIoctl(f *dumpFrame) {
	writes := f.hasStream && !f.isRead
	if id, entered := m.writing[f.tid]; writes || !entered || id != f.ioctlID {
		before := f.writeRead
		before.WriteConsumed, before.ReadConsumed = 0, 0
		enter := m.emit(binder.KindEnter)
		// A read's only frame is its return, so it began at some earlier time.
		enter.Prior, enter.Incomplete = f.isRead, !f.hasStream || f.isRead && before.WriteSize > 0
		if f.hasStream {
			enter.Arg = binder.Protocol8.AppendWriteRead(nil, before)
		}
		if writes {
			enter.Stream = f.stream
			m.convertSends(f)
		}
	}
	if f.kind == dumpWriting {
		m.writing[f.tid] = f.ioctlID
		return
	}
	delete(m.writing, f.tid)
	exit := m.emit(binder.KindExit)
	exit.Errno, exit.Incomplete = binder.Errno(max(0, -f.result)), !f.hasStream
	if after := f.writeRead; f.hasStream {
		if writes && f.result == 0 && after.WriteConsumed == 0 {
			after.WriteConsumed = after.WriteSize // Write frames carry no count.
		}
		exit.Arg = binder.Protocol8.AppendWriteRead(nil, after)
	}
	if f.isRead {
		exit.Stream = f.stream
		for _, command := range binder.Protocol8.Commands(f.stream) {
			if command.Op.Delivers() {
				exit.Transaction = f.transactionFor(&command)
			}
		}
	}
}

// convertSends gives the frame's one payload to the first command that sends.
func (m *importer) convertSends(f *dumpFrame) {
	for at, command := range binder.Protocol8.Commands(f.stream) {
		if command.Op.Sends() {
			send := m.emit(binder.KindSend)
			send.Request, send.Stream = 0, binder.Protocol8.AppendCommand(nil, &command)
			send.Transaction = f.transactionFor(&command)
			send.Transaction.At, f.hasTransaction = uint32(at), false
		}
	}
}

func (f *dumpFrame) transactionFor(command *binder.Command) binder.Transaction {
	if !f.hasTransaction {
		return binder.Transaction{Payload: binder.Payload{Omitted: binder.OmittedUnreadable}}
	}
	t := f.transaction
	if f.cut || uint64(len(t.Data)) < command.DataSize || uint64(len(t.Offsets)) < command.OffsetsSize {
		t.Omitted = binder.OmittedSnaplen
	}
	return t
}
