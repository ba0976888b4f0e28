package binder

import "fmt"

// Op is the first word of a BC_ or BR_ command.
type Op uint32

// Commands that a process writes: enum binder_driver_command_protocol.
const (
	BCTransaction               Op = 0x40406300
	BCReply                     Op = 0x40406301
	BCAcquireResult             Op = 0x40046302
	BCFreeBuffer                Op = 0x40086303
	BCIncRefs                   Op = 0x40046304
	BCAcquire                   Op = 0x40046305
	BCRelease                   Op = 0x40046306
	BCDecRefs                   Op = 0x40046307
	BCIncRefsDone               Op = 0x40106308
	BCAcquireDone               Op = 0x40106309
	BCAttemptAcquire            Op = 0x4008630a
	BCRegisterLooper            Op = 0x0000630b
	BCEnterLooper               Op = 0x0000630c
	BCExitLooper                Op = 0x0000630d
	BCRequestDeathNotification  Op = 0x400c630e
	BCClearDeathNotification    Op = 0x400c630f
	BCDeadBinderDone            Op = 0x40086310
	BCTransactionSG             Op = 0x40486311
	BCReplySG                   Op = 0x40486312
	BCRequestFreezeNotification Op = 0x400c6313
	BCClearFreezeNotification   Op = 0x400c6314
	BCFreezeNotificationDone    Op = 0x40086315
)

// Commands that a process reads: enum binder_driver_return_protocol.
const (
	BRError                       Op = 0x80047200
	BROK                          Op = 0x00007201
	BRTransaction                 Op = 0x80407202
	BRTransactionSecCtx           Op = 0x80487202
	BRReply                       Op = 0x80407203
	BRAcquireResult               Op = 0x80047204
	BRDeadReply                   Op = 0x00007205
	BRTransactionComplete         Op = 0x00007206
	BRIncRefs                     Op = 0x80107207
	BRAcquire                     Op = 0x80107208
	BRRelease                     Op = 0x80107209
	BRDecRefs                     Op = 0x8010720a
	BRAttemptAcquire              Op = 0x8018720b
	BRNoop                        Op = 0x0000720c
	BRSpawnLooper                 Op = 0x0000720d
	BRFinished                    Op = 0x0000720e
	BRDeadBinder                  Op = 0x8008720f
	BRClearDeathNotificationDone  Op = 0x80087210
	BRFailedReply                 Op = 0x00007211
	BRFrozenReply                 Op = 0x00007212
	BROnewaySpamSuspect           Op = 0x00007213
	BRTransactionPendingFrozen    Op = 0x00007214
	BRFrozenBinder                Op = 0x80107215
	BRClearFreezeNotificationDone Op = 0x80087216
)

type opInfo struct {
	op    Op
	name  string
	shape shape
}

var opTable = [...]opInfo{
	{BCTransaction, "BC_TRANSACTION", shapeTransaction},
	{BCReply, "BC_REPLY", shapeTransaction},
	{BCAcquireResult, "BC_ACQUIRE_RESULT", shapeValue},
	{BCFreeBuffer, "BC_FREE_BUFFER", shapePointer},
	{BCIncRefs, "BC_INCREFS", shapeHandle},
	{BCAcquire, "BC_ACQUIRE", shapeHandle},
	{BCRelease, "BC_RELEASE", shapeHandle},
	{BCDecRefs, "BC_DECREFS", shapeHandle},
	{BCIncRefsDone, "BC_INCREFS_DONE", shapePointerCookie},
	{BCAcquireDone, "BC_ACQUIRE_DONE", shapePointerCookie},
	{BCAttemptAcquire, "BC_ATTEMPT_ACQUIRE", shapeValueHandle},
	{BCRegisterLooper, "BC_REGISTER_LOOPER", shapeNone},
	{BCEnterLooper, "BC_ENTER_LOOPER", shapeNone},
	{BCExitLooper, "BC_EXIT_LOOPER", shapeNone},
	{BCRequestDeathNotification, "BC_REQUEST_DEATH_NOTIFICATION", shapeHandleCookie},
	{BCClearDeathNotification, "BC_CLEAR_DEATH_NOTIFICATION", shapeHandleCookie},
	{BCDeadBinderDone, "BC_DEAD_BINDER_DONE", shapeCookie},
	{BCTransactionSG, "BC_TRANSACTION_SG", shapeTransactionSG},
	{BCReplySG, "BC_REPLY_SG", shapeTransactionSG},
	{BCRequestFreezeNotification, "BC_REQUEST_FREEZE_NOTIFICATION", shapeHandleCookie},
	{BCClearFreezeNotification, "BC_CLEAR_FREEZE_NOTIFICATION", shapeHandleCookie},
	{BCFreezeNotificationDone, "BC_FREEZE_NOTIFICATION_DONE", shapeCookie},
	{BRError, "BR_ERROR", shapeValue},
	{BROK, "BR_OK", shapeNone},
	{BRTransaction, "BR_TRANSACTION", shapeTransaction},
	{BRTransactionSecCtx, "BR_TRANSACTION_SEC_CTX", shapeTransactionSecCtx},
	{BRReply, "BR_REPLY", shapeTransaction},
	{BRAcquireResult, "BR_ACQUIRE_RESULT", shapeValue},
	{BRDeadReply, "BR_DEAD_REPLY", shapeNone},
	{BRTransactionComplete, "BR_TRANSACTION_COMPLETE", shapeNone},
	{BRIncRefs, "BR_INCREFS", shapePointerCookie},
	{BRAcquire, "BR_ACQUIRE", shapePointerCookie},
	{BRRelease, "BR_RELEASE", shapePointerCookie},
	{BRDecRefs, "BR_DECREFS", shapePointerCookie},
	{BRAttemptAcquire, "BR_ATTEMPT_ACQUIRE", shapeValuePointerCookie},
	{BRNoop, "BR_NOOP", shapeNone},
	{BRSpawnLooper, "BR_SPAWN_LOOPER", shapeNone},
	{BRFinished, "BR_FINISHED", shapeNone},
	{BRDeadBinder, "BR_DEAD_BINDER", shapeCookie},
	{BRClearDeathNotificationDone, "BR_CLEAR_DEATH_NOTIFICATION_DONE", shapeCookie},
	{BRFailedReply, "BR_FAILED_REPLY", shapeNone},
	{BRFrozenReply, "BR_FROZEN_REPLY", shapeNone},
	{BROnewaySpamSuspect, "BR_ONEWAY_SPAM_SUSPECT", shapeNone},
	{BRTransactionPendingFrozen, "BR_TRANSACTION_PENDING_FROZEN", shapeNone},
	{BRFrozenBinder, "BR_FROZEN_BINDER", shapeFrozenState},
	{BRClearFreezeNotificationDone, "BR_CLEAR_FREEZE_NOTIFICATION_DONE", shapeCookie},
}

// opIndex finds an op without hashing. Only BR_TRANSACTION shares its slot,
// with the SEC_CTX form that follows it in the table.
var opIndex = func() (index [64]uint8) {
	for i := len(opTable) - 1; i >= 0; i-- {
		index[opSlot(uint32(opTable[i].op))] = uint8(i)
	}
	return index
}()

// opSlot joins a command's number with the bit in which 'c' and 'r' differ.
func opSlot(word uint32) uint32 { return word&0x1f | word>>3&0x20 }

// lookupOp returns nil for a word that is no command of the protocol.
func (p Protocol) lookupOp(word uint32) *opInfo {
	first := int(opIndex[opSlot(word)])
	for i := first; i < min(first+2, len(opTable)); i++ {
		if info := &opTable[i]; p.wireOp(info) == word {
			return info
		}
	}
	return nil
}

func (p Protocol) wireOp(info *opInfo) uint32 {
	if p == Protocol7 {
		return withSize(uint32(info.op), narrowSizes[info.shape])
	}
	return uint32(info.op)
}

// Ops lists every command of the ABI, BC_ first.
func Ops() []Op {
	ops := make([]Op, len(opTable))
	for i, info := range opTable {
		ops[i] = info.op
	}
	return ops
}

// String returns the header's name for the command.
func (op Op) String() string {
	if info := Protocol8.lookupOp(uint32(op)); info != nil {
		return info.name
	}
	return fmt.Sprintf("command %#x", uint32(op))
}

// Sends reports whether op hands the driver a call or a reply.
func (op Op) Sends() bool {
	return op == BCTransaction || op == BCReply || op == BCTransactionSG || op == BCReplySG
}

// Delivers reports whether op hands a process a call or a reply.
func (op Op) Delivers() bool {
	return op == BRTransaction || op == BRReply || op == BRTransactionSecCtx
}

// IsReply reports whether op sends or delivers a reply.
func (op Op) IsReply() bool { return op == BCReply || op == BCReplySG || op == BRReply }
