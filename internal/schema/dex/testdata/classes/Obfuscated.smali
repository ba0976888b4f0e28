# A proxy with neither its name nor its constants left.
.class final La/b;
.super Ljava/lang/Object;
.implements La/c;

.field public a:Landroid/os/IBinder;

.method public final e(F)V
    .locals 4
    invoke-static {}, Landroid/os/Parcel;->obtain()Landroid/os/Parcel;
    move-result-object v0
    const-string v1, "demo.IListener"
    invoke-virtual {v0, v1}, Landroid/os/Parcel;->writeInterfaceToken(Ljava/lang/String;)V
    invoke-virtual {v0, p1}, Landroid/os/Parcel;->writeFloat(F)V
    iget-object v1, p0, La/b;->a:Landroid/os/IBinder;
    const/4 v2, 0x0
    const/4 v3, 0x1
    invoke-interface {v1, v3, v0, v2, v3}, Landroid/os/IBinder;->transact(ILandroid/os/Parcel;Landroid/os/Parcel;I)Z
    return-void
.end method

# Not generated code: it writes its parameters in another order.
.method public final f(II)V
    .locals 5
    invoke-static {}, Landroid/os/Parcel;->obtain()Landroid/os/Parcel;
    move-result-object v0
    const-string v1, "demo.IListener"
    invoke-virtual {v0, v1}, Landroid/os/Parcel;->writeInterfaceToken(Ljava/lang/String;)V
    invoke-virtual {v0, p2}, Landroid/os/Parcel;->writeInt(I)V
    invoke-virtual {v0, p1}, Landroid/os/Parcel;->writeInt(I)V
    iget-object v1, p0, La/b;->a:Landroid/os/IBinder;
    const/4 v2, 0x0
    const/4 v3, 0x1
    const/4 v4, 0x2
    invoke-interface {v1, v4, v0, v2, v3}, Landroid/os/IBinder;->transact(ILandroid/os/Parcel;Landroid/os/Parcel;I)Z
    return-void
.end method
