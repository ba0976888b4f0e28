package decode

import (
	"github.com/bindertrace/bindertrace/binder"
	"github.com/bindertrace/bindertrace/decode/internal/unparcel"
	"github.com/bindertrace/bindertrace/internal/schema"
)

// Embedder is a [binder.Sink] that makes a stream carry its own schemas. Before
// the first call to each interface it adds a [binder.KindAttachment], so the
// result decodes through a pipe, and wherever it is cut.
type Embedder struct {
	next   binder.Sink
	source schema.Source
	// seen holds the descriptors, as tokens spell them, that have been looked up.
	seen map[string]struct{}
}

// NewEmbedder returns a sink that passes events on to next. The events that it
// adds have no ID.
func NewEmbedder(next binder.Sink, schemas *Schemas) *Embedder {
	return &Embedder{next, schemas.all(), map[string]struct{}{}}
}

// Reset starts afresh, for a new file.
func (m *Embedder) Reset() { clear(m.seen) }

// WriteEvent implements [binder.Sink].
func (m *Embedder) WriteEvent(e *binder.Event) error {
	if token := unparcel.FindToken(e.Transaction.Data); token.Form != unparcel.NoToken {
		if _, seen := m.seen[string(token.Raw)]; !seen {
			if err := m.embed(e, token); err != nil {
				return err
			}
		}
	}
	return m.next.WriteEvent(e)
}

func (m *Embedder) embed(e *binder.Event, token unparcel.Token) error {
	name, ok := token.Descriptor(e.Transaction.Data)
	known := ok && len(m.source.Lookup(name)) > 0
	if known || ok && len(m.seen) < maxInterfaces {
		m.seen[string(token.Raw)] = struct{}{}
	}
	if !known {
		return nil
	}
	return m.next.WriteEvent(&binder.Event{
		Kind: binder.KindAttachment, Time: e.Time, Name: schema.AttachmentName, Data: schema.BuildPack(m.source, []string{name}),
	})
}
