.class public Ldemo/Track;
.super Ljava/lang/Object;
.implements Landroid/os/Parcelable;

.field public title:Ljava/lang/String;
.field public artists:Ljava/util/List;
.field public length:J

.method public final writeToParcel(Landroid/os/Parcel;I)V
    .locals 3
    invoke-virtual {p1}, Landroid/os/Parcel;->dataPosition()I
    move-result v0
    const/4 v1, 0x0
    invoke-virtual {p1, v1}, Landroid/os/Parcel;->writeInt(I)V
    iget-object v1, p0, Ldemo/Track;->title:Ljava/lang/String;
    invoke-virtual {p1, v1}, Landroid/os/Parcel;->writeString(Ljava/lang/String;)V
    iget-wide v1, p0, Ldemo/Track;->length:J
    invoke-virtual {p1, v1, v2}, Landroid/os/Parcel;->writeLong(J)V
    iget-object v1, p0, Ldemo/Track;->artists:Ljava/util/List;
    invoke-virtual {p1, v1}, Landroid/os/Parcel;->writeStringList(Ljava/util/List;)V
    invoke-virtual {p1}, Landroid/os/Parcel;->dataPosition()I
    move-result v1
    invoke-virtual {p1, v0}, Landroid/os/Parcel;->setDataPosition(I)V
    sub-int v2, v1, v0
    invoke-virtual {p1, v2}, Landroid/os/Parcel;->writeInt(I)V
    invoke-virtual {p1, v1}, Landroid/os/Parcel;->setDataPosition(I)V
    return-void
.end method
