.class Ldemo/IPlayer$Stub$Proxy;
.super Ljava/lang/Object;
.implements Ldemo/IPlayer;

.field private mRemote:Landroid/os/IBinder;

# The code shares a register with a boolean that branches choose.
.method public seek(JZLjava/lang/String;)I
    .locals 5
    .param p1, "position"
    .param p3, "exact"
    .param p4, "reason"
    .line 1
    invoke-static {}, Landroid/os/Parcel;->obtain()Landroid/os/Parcel;
    move-result-object v0
    invoke-static {}, Landroid/os/Parcel;->obtain()Landroid/os/Parcel;
    move-result-object v1
    const-string v2, "demo.IPlayer"
    invoke-virtual {v0, v2}, Landroid/os/Parcel;->writeInterfaceToken(Ljava/lang/String;)V
    invoke-virtual {v0, p1, p2}, Landroid/os/Parcel;->writeLong(J)V
    const/4 v2, 0x1
    const/4 v3, 0x0
    if-eqz p3, :no
    move v4, v2
    :write
    invoke-virtual {v0, v4}, Landroid/os/Parcel;->writeInt(I)V
    invoke-virtual {v0, p4}, Landroid/os/Parcel;->writeString(Ljava/lang/String;)V
    iget-object v4, p0, Ldemo/IPlayer$Stub$Proxy;->mRemote:Landroid/os/IBinder;
    invoke-interface {v4, v2, v0, v1, v3}, Landroid/os/IBinder;->transact(ILandroid/os/Parcel;Landroid/os/Parcel;I)Z
    invoke-virtual {v1}, Landroid/os/Parcel;->readException()V
    invoke-virtual {v1}, Landroid/os/Parcel;->readInt()I
    move-result v2
    return v2
    :no
    move v4, v3
    goto :write
.end method

.method public watch(Ldemo/IListener;Ljava/util/List;)V
    .locals 6
    .annotation system Ldalvik/annotation/Signature;
        value = { "(", "Ldemo/IListener;", "Ljava/util/List<", "Ldemo/Track;", ">;)V" }
    .end annotation
    invoke-static {}, Landroid/os/Parcel;->obtain()Landroid/os/Parcel;
    move-result-object v2
    const-string v0, "demo.IPlayer"
    invoke-virtual {v2, v0}, Landroid/os/Parcel;->writeInterfaceToken(Ljava/lang/String;)V
    invoke-virtual {v2, p1}, Landroid/os/Parcel;->writeStrongInterface(Landroid/os/IInterface;)V
    invoke-virtual {v2, p2}, Landroid/os/Parcel;->writeTypedList(Ljava/util/List;)V
    iget-object v0, p0, Ldemo/IPlayer$Stub$Proxy;->mRemote:Landroid/os/IBinder;
    const/16 v1, 0x12c
    const/4 v3, 0x0
    const/4 v4, 0x1
    invoke-interface/range {v0 .. v4}, Landroid/os/IBinder;->transact(ILandroid/os/Parcel;Landroid/os/Parcel;I)Z
    return-void
.end method

# No generic signature, as after a shrinker.
.method public list([I[B)Ljava/util/List;
    .locals 5
    invoke-static {}, Landroid/os/Parcel;->obtain()Landroid/os/Parcel;
    move-result-object v0
    invoke-static {}, Landroid/os/Parcel;->obtain()Landroid/os/Parcel;
    move-result-object v1
    const-string v2, "demo.IPlayer"
    invoke-virtual {v0, v2}, Landroid/os/Parcel;->writeInterfaceToken(Ljava/lang/String;)V
    array-length v2, p1
    invoke-virtual {v0, v2}, Landroid/os/Parcel;->writeInt(I)V
    invoke-virtual {v0, p2}, Landroid/os/Parcel;->writeByteArray([B)V
    iget-object v4, p0, Ldemo/IPlayer$Stub$Proxy;->mRemote:Landroid/os/IBinder;
    const/4 v2, 0x3
    const/4 v3, 0x0
    invoke-interface {v4, v2, v0, v1, v3}, Landroid/os/IBinder;->transact(ILandroid/os/Parcel;Landroid/os/Parcel;I)Z
    invoke-virtual {v1}, Landroid/os/Parcel;->readException()V
    sget-object v2, Ldemo/Track;->CREATOR:Landroid/os/Parcelable$Creator;
    invoke-virtual {v1, v2}, Landroid/os/Parcel;->createTypedArrayList(Landroid/os/Parcelable$Creator;)Ljava/util/ArrayList;
    move-result-object v2
    invoke-virtual {v1, p1}, Landroid/os/Parcel;->readIntArray([I)V
    invoke-virtual {v1, p2}, Landroid/os/Parcel;->readByteArray([B)V
    return-object v2
.end method
