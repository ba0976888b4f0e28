.class public abstract Ldemo/IPlayer$Stub;
.super Landroid/os/Binder;
.implements Ldemo/IPlayer;

.field static final TRANSACTION_seek:I = 0x1
.field static final TRANSACTION_list:I = 0x3
.field static final TRANSACTION_watch:I = 0x12c
# No proxy has this one.
.field static final TRANSACTION_choose:I = 0x9
