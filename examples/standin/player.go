// Package standin is a client of the demo's media server, with a test that needs
// only the demo's capture of that server.
package standin

import (
	"errors"
	"os"

	"github.com/bindertrace/bindertrace/binder/ipc"
)

// prepare has the media server load a song, and returns its length in milliseconds.
func prepare(p *ipc.Process, song *os.File, mimeType string, onBuffering func(percent int32)) (int32, error) {
	service, err := p.ServiceManager().Check("media.player")
	if err != nil {
		return 0, err
	}
	defer service.Release()

	create := p.NewRequest("demo.media.IMediaPlayerService")
	create.WriteBinder(p.NewObject("demo.media.IMediaPlayerClient", func(call *ipc.Call) error {
		onBuffering(call.Request.ReadInt32())
		return nil
	}))
	create.WriteInt32(7)
	reply, err := service.Call(1, create)
	if err != nil {
		return 0, err
	}
	player := reply.ReadBinder()
	if player == nil {
		return 0, errors.New("no player")
	}
	defer player.Release()

	setDataSource := p.NewRequest("demo.media.IMediaPlayer")
	setDataSource.WriteParcelFile(song)
	setDataSource.WriteString(mimeType)
	if _, err := player.Call(1, setDataSource); err != nil {
		return 0, err
	}
	if reply, err = player.Call(2, p.NewRequest("demo.media.IMediaPlayer")); err != nil {
		return 0, err
	}
	return reply.ReadInt32(), reply.Err()
}
