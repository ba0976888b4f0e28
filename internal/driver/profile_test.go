package driver

import (
	"testing"

	"github.com/bindertrace/bindertrace/binder"
)

func TestProfileFor(t *testing.T) {
	backported, largePages := Linux612, Linux612
	backported.SpamMissesNewest, largePages.PageSize = false, 16384
	for _, test := range []struct {
		info binder.Info
		want Profile
	}{
		{binder.Info{Kernel: "6.1.0-40-amd64"}, Linux61},
		{binder.Info{Kernel: "5.15.148-android13"}, Linux61},
		{binder.Info{Kernel: "6.12.48+deb12-arm64", PageSize: 16384}, largePages},
		{binder.Info{Kernel: "7.0.1", PageSize: 3}, Linux612},
		{binder.Info{Kernel: "6.1.99-android14", Features: []string{"freeze_notification"}}, backported},
		{binder.Info{}, Linux612},
		{Linux61.Info(), Linux61},
		{Protocol7.Info(), Protocol7},
	} {
		got := ProfileFor(&test.info)
		if got.Name = test.want.Name; got != test.want {
			t.Errorf("%+v: got %+v", test.info, got)
		}
	}
}
