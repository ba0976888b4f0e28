// Package dex recovers AIDL interfaces from compiled Java.
package dex

import (
	"bytes"
	"errors"

	"github.com/bindertrace/bindertrace/internal/schema"
)

// IsDex reports whether data begins as a DEX file does.
func IsDex(data []byte) bool { return bytes.HasPrefix(data, []byte("dex\n")) }

// Read returns the declarations in a DEX file.
func Read([]byte) ([]*schema.Decl, error) { return nil, errors.New("DEX cannot be read yet") }

// Link joins the declarations of several files.
func Link([][]*schema.Decl) schema.Table { return nil }
