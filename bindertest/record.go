package bindertest

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"

	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/pcapng"
)

// recording is a sink that can be stopped. A nil one records nothing.
type recording struct {
	mu      sync.Mutex
	capture bytes.Buffer
	writer  *pcapng.Writer
}

func newRecording() *recording {
	r := &recording{}
	r.writer = pcapng.NewWriter(&r.capture)
	return r
}

func (r *recording) WriteEvent(e *binder.Event) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.writer == nil {
		return nil
	}
	return r.writer.WriteEvent(e)
}

func (r *recording) stop() (capture []byte, err error) {
	if r == nil {
		return nil, nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	err, r.writer = r.writer.Close(), nil
	return r.capture.Bytes(), err
}

// keep does with the world's capture what its Config asks.
func (w *World) keep(capture []byte) {
	w.t.Helper()
	if w.config.Record != "" {
		w.save(w.config.Record, capture)
	}
}

func (w *World) save(path string, capture []byte) {
	w.t.Helper()
	err := os.MkdirAll(filepath.Dir(path), 0o777)
	if err == nil {
		err = os.WriteFile(path, capture, 0o666)
	}
	if err != nil {
		w.t.Errorf("bindertest: %v", err)
	}
}
