.class public final Ldemo/Source;
.super Ljava/lang/Object;
.implements Landroid/os/Parcelable;

.field public static final url:I = 0x0
.field public static final track:I = 0x1
.field private _tag:I
.field private _value:Ljava/lang/Object;

.method public native getUrl()Ljava/lang/String;
.end method

.method public native getTrack()Ldemo/Track;
.end method
