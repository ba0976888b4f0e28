package binder

import (
	"fmt"
	"iter"
)

// Command is one decoded entry of a write or read buffer. Op says which of the
// other fields it has; the rest are zero.
type Command struct {
	Op Op
	// Handle is the subject of a reference, death or freeze command, or the
	// target of BC_TRANSACTION.
	Handle Handle
	// Pointer is a node's address in its owner, or the buffer of BC_FREE_BUFFER.
	Pointer Address
	Cookie  Cookie
	// Value is the error of BR_ERROR, or 1 if BR_FROZEN_BINDER says frozen.
	Value int32

	// The rest of struct binder_transaction_data.
	Code                  uint32
	Flags                 Flags
	SenderPID             PID
	SenderUID             UID
	DataSize, OffsetsSize uint64
	Data, Offsets         Address

	// BuffersSize is the room that an _SG command asks for its buffer objects.
	BuffersSize uint64
	// SecurityContext locates the label of BR_TRANSACTION_SEC_CTX.
	SecurityContext Address
}

// Flags are a transaction's flags. The driver passes unknown bits through.
type Flags uint32

// The values of enum transaction_flags.
const (
	FlagOneway      Flags = 0x01
	FlagRootObject  Flags = 0x04
	FlagStatusCode  Flags = 0x08
	FlagAcceptFDs   Flags = 0x10
	FlagClearBuffer Flags = 0x20
	FlagUpdate      Flags = 0x40
)

// shape is the layout of what follows a command word.
type shape uint8

const (
	shapeNone shape = iota
	shapeValue
	shapeHandle
	shapePointer
	shapeCookie
	shapePointerCookie
	shapeHandleCookie
	shapeValueHandle
	shapeValuePointerCookie
	shapeFrozenState
	shapeTransaction
	shapeTransactionSG
	shapeTransactionSecCtx
)

// narrowSizes holds each shape's size in protocol 7.
var narrowSizes = [...]int{
	shapeNone: 0, shapeValue: 4, shapeHandle: 4, shapePointer: 4, shapeCookie: 4,
	shapePointerCookie: 8, shapeHandleCookie: 8, shapeValueHandle: 8, shapeValuePointerCookie: 12,
	shapeFrozenState: 12, shapeTransaction: 40, shapeTransactionSG: 44, shapeTransactionSecCtx: 44,
}

// ParseCommand decodes the first command of stream into c and returns its
// encoded size. An unknown command has only its Op, and the size that its
// word claims. With [ErrShort], Op is set if the word itself was whole.
func (p Protocol) ParseCommand(stream []byte, c *Command) (int, error) {
	*c = Command{}
	if len(stream) < 4 {
		return 0, ErrShort
	}
	word := le.Uint32(stream)
	size, layout := 4+sizeOf(word), shapeNone
	c.Op = Op(word)
	if info := p.lookupOp(word); info != nil {
		c.Op, layout = info.op, info.shape
	}
	if len(stream) < size {
		return 0, ErrShort
	}
	b, w := stream[4:size], p.WordSize()
	switch layout {
	case shapeNone:
	case shapeValue:
		c.Value = int32(le.Uint32(b))
	case shapeHandle:
		c.Handle = Handle(le.Uint32(b))
	case shapePointer:
		c.Pointer = Address(p.Word(b))
	case shapeCookie:
		c.Cookie = Cookie(p.Word(b))
	case shapePointerCookie:
		c.Pointer, c.Cookie = Address(p.Word(b)), Cookie(p.Word(b[w:]))
	case shapeHandleCookie:
		c.Handle, c.Cookie = Handle(le.Uint32(b)), Cookie(p.Word(b[4:]))
	case shapeValueHandle:
		c.Value, c.Handle = int32(le.Uint32(b)), Handle(le.Uint32(b[4:]))
	case shapeValuePointerCookie:
		c.Value, c.Pointer, c.Cookie = int32(le.Uint32(b)), Address(p.Word(b[w:])), Cookie(p.Word(b[2*w:]))
	case shapeFrozenState:
		c.Cookie, c.Value = Cookie(p.Word(b)), int32(le.Uint32(b[w:]))
	case shapeTransaction:
		p.parseTransaction(b, c)
	case shapeTransactionSG:
		p.parseTransaction(b, c)
		c.BuffersSize = p.Word(b[len(b)-w:])
	case shapeTransactionSecCtx:
		p.parseTransaction(b, c)
		c.SecurityContext = Address(p.Word(b[len(b)-w:]))
	}
	return size, nil
}

func (p Protocol) parseTransaction(b []byte, c *Command) {
	if p != Protocol7 {
		parseWideTransaction((*[64]byte)(b), c)
		return
	}
	w := p.WordSize()
	// The target is a union: a handle on the way in, a pointer on the way out.
	if c.Op.Sends() {
		c.Handle = Handle(le.Uint32(b))
	} else {
		c.Pointer = Address(p.Word(b))
	}
	c.Cookie = Cookie(p.Word(b[w:]))
	b = b[2*w:]
	c.Code, c.Flags = le.Uint32(b), Flags(le.Uint32(b[4:]))
	c.SenderPID, c.SenderUID = PID(le.Uint32(b[8:])), UID(le.Uint32(b[12:]))
	b = b[16:]
	c.DataSize, c.OffsetsSize = p.Word(b), p.Word(b[w:])
	c.Data, c.Offsets = Address(p.Word(b[2*w:])), Address(p.Word(b[3*w:]))
}

// parseWideTransaction is the common case, with constant offsets and so no bounds checks.
func parseWideTransaction(b *[64]byte, c *Command) {
	if c.Op.Sends() {
		c.Handle = Handle(le.Uint32(b[:]))
	} else {
		c.Pointer = Address(le.Uint64(b[:]))
	}
	c.Cookie, c.Code, c.Flags = Cookie(le.Uint64(b[8:])), le.Uint32(b[16:]), Flags(le.Uint32(b[20:]))
	c.SenderPID, c.SenderUID = PID(le.Uint32(b[24:])), UID(le.Uint32(b[28:]))
	c.DataSize, c.OffsetsSize = le.Uint64(b[32:]), le.Uint64(b[40:])
	c.Data, c.Offsets = Address(le.Uint64(b[48:])), Address(le.Uint64(b[56:]))
}

// AppendCommand appends the encoding of c. An unknown Op is appended alone.
func (p Protocol) AppendCommand(b []byte, c *Command) []byte {
	info := Protocol8.lookupOp(uint32(c.Op))
	if info == nil {
		return le.AppendUint32(b, uint32(c.Op))
	}
	b = le.AppendUint32(b, p.wireOp(info))
	switch info.shape {
	case shapeNone:
	case shapeValue:
		b = le.AppendUint32(b, uint32(c.Value))
	case shapeHandle:
		b = le.AppendUint32(b, uint32(c.Handle))
	case shapePointer:
		b = p.AppendWord(b, uint64(c.Pointer))
	case shapeCookie:
		b = p.AppendWord(b, uint64(c.Cookie))
	case shapePointerCookie:
		b = p.AppendWord(p.AppendWord(b, uint64(c.Pointer)), uint64(c.Cookie))
	case shapeHandleCookie:
		b = p.AppendWord(le.AppendUint32(b, uint32(c.Handle)), uint64(c.Cookie))
	case shapeValueHandle:
		b = le.AppendUint32(le.AppendUint32(b, uint32(c.Value)), uint32(c.Handle))
	case shapeValuePointerCookie:
		b = p.AppendWord(b, uint64(uint32(c.Value)))
		b = p.AppendWord(p.AppendWord(b, uint64(c.Pointer)), uint64(c.Cookie))
	case shapeFrozenState:
		b = le.AppendUint64(p.AppendWord(b, uint64(c.Cookie)), uint64(uint32(c.Value)))
	case shapeTransaction:
		b = p.appendTransaction(b, c)
	case shapeTransactionSG:
		b = p.AppendWord(p.appendTransaction(b, c), c.BuffersSize)
	case shapeTransactionSecCtx:
		b = p.AppendWord(p.appendTransaction(b, c), uint64(c.SecurityContext))
	}
	return b
}

func (p Protocol) appendTransaction(b []byte, c *Command) []byte {
	target := uint64(c.Pointer)
	if c.Op.Sends() {
		target = uint64(c.Handle)
	}
	b = p.AppendWord(p.AppendWord(b, target), uint64(c.Cookie))
	b = le.AppendUint32(le.AppendUint32(b, c.Code), uint32(c.Flags))
	b = le.AppendUint32(le.AppendUint32(b, uint32(c.SenderPID)), uint32(c.SenderUID))
	b = p.AppendWord(p.AppendWord(b, c.DataSize), c.OffsetsSize)
	return p.AppendWord(p.AppendWord(b, uint64(c.Data)), uint64(c.Offsets))
}

// Commands yields each whole command of stream with its offset.
func (p Protocol) Commands(stream []byte) iter.Seq2[int, Command] {
	return func(yield func(int, Command) bool) {
		var c Command
		for at := 0; at < len(stream); {
			size, err := p.ParseCommand(stream[at:], &c)
			if err != nil || !yield(at, c) {
				return
			}
			at += size
		}
	}
}

// String gives the command's name and its fields on one line.
func (c Command) String() string {
	info := Protocol8.lookupOp(uint32(c.Op))
	if info == nil {
		return c.Op.String()
	}
	switch info.shape {
	case shapeNone:
		return info.name
	case shapeValue:
		return fmt.Sprintf("%s %d", info.name, c.Value)
	case shapeHandle, shapeValueHandle:
		return fmt.Sprintf("%s handle=%d", info.name, c.Handle)
	case shapePointer:
		return fmt.Sprintf("%s buffer=%#x", info.name, c.Pointer)
	case shapeCookie:
		return fmt.Sprintf("%s cookie=%#x", info.name, c.Cookie)
	case shapePointerCookie, shapeValuePointerCookie:
		return fmt.Sprintf("%s ptr=%#x cookie=%#x", info.name, c.Pointer, c.Cookie)
	case shapeHandleCookie:
		return fmt.Sprintf("%s handle=%d cookie=%#x", info.name, c.Handle, c.Cookie)
	case shapeFrozenState:
		return fmt.Sprintf("%s cookie=%#x frozen=%d", info.name, c.Cookie, c.Value)
	default:
		return info.name + c.transactionFields()
	}
}

func (c Command) transactionFields() string {
	var s string
	switch {
	case c.Op.IsReply():
	case c.Op.Sends():
		s = fmt.Sprintf(" handle=%d code=%#x", c.Handle, c.Code)
	default:
		s = fmt.Sprintf(" ptr=%#x cookie=%#x code=%#x pid=%d uid=%d", c.Pointer, c.Cookie, c.Code, c.SenderPID, c.SenderUID)
	}
	s += fmt.Sprintf(" flags=%#x size=%d offsets=%d", uint32(c.Flags), c.DataSize, c.OffsetsSize)
	if c.BuffersSize != 0 {
		s += fmt.Sprintf(" buffers=%d", c.BuffersSize)
	}
	if c.Op.Delivers() {
		s += fmt.Sprintf(" buffer=%#x", c.Data)
	}
	return s
}
