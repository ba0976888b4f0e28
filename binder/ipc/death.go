package ipc

import (
	"slices"

	"github.com/bindertrace/bindertrace/binder"
)

// deathWatch is a proxy's one request to the driver, shared by its recipients.
type deathWatch struct {
	// cookie is 0 while there is no request. None is used twice, so a notice
	// that was already on its way when its request was cleared finds nobody.
	cookie     binder.Cookie
	recipients []*func()
	dead       bool
}

// LinkToDeath has died called once the object's process has gone.
func (x *Proxy) LinkToDeath(died func()) (unlink func(), err error) {
	t, err := x.process.enter()
	if err != nil {
		return nil, err
	}
	defer t.leave()
	table := &x.process.proxies
	table.mu.Lock()
	defer table.mu.Unlock()
	switch {
	case x.refs.Load() == 0:
		return nil, ErrReleased
	case x.death.dead:
		return nil, ErrDead
	case x.death.cookie == 0:
		table.lastCookie++
		t.queue(&binder.Command{Op: binder.BCRequestDeathNotification, Handle: x.handle, Cookie: table.lastCookie})
		if err := t.flush(); err != nil {
			return nil, err
		}
		if table.watched == nil {
			table.watched = map[binder.Cookie]*Proxy{}
		}
		x.death.cookie, table.watched[table.lastCookie] = table.lastCookie, x
	}
	x.death.recipients = append(x.death.recipients, &died)
	return func() { x.unlink(&died) }, nil
}

func (x *Proxy) unlink(recipient *func()) {
	t, err := x.process.enter()
	if err != nil {
		return
	}
	defer t.leave()
	table := &x.process.proxies
	table.mu.Lock()
	defer table.mu.Unlock()
	x.death.recipients = slices.DeleteFunc(x.death.recipients, func(r *func()) bool { return r == recipient })
	if len(x.death.recipients) == 0 {
		x.unwatch(t)
		_ = t.flush() // Only a closed process fails, and that watches nothing.
	}
}

// unwatch queues the end of the request. It needs the proxyTable's lock, and a
// flush before that is given up.
func (x *Proxy) unwatch(t *thread) {
	if x.death.cookie != 0 {
		t.queue(&binder.Command{Op: binder.BCClearDeathNotification, Handle: x.handle, Cookie: x.death.cookie})
		delete(x.process.proxies.watched, x.death.cookie)
	}
	x.death.cookie, x.death.recipients = 0, nil
}

// announceDeath acts on BR_DEAD_BINDER.
func (t *thread) announceDeath(cookie binder.Cookie) {
	table := &t.process.proxies
	table.mu.Lock()
	var recipients []*func()
	if x := table.watched[cookie]; x != nil {
		recipients, x.death.dead = x.death.recipients, true
		x.unwatch(t)
	}
	t.queue(&binder.Command{Op: binder.BCDeadBinderDone, Cookie: cookie})
	_ = t.flush() // The thread's next read will meet the same failure.
	table.mu.Unlock()
	for _, died := range recipients {
		t.run(*died)
	}
}
