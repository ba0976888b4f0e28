.class public interface abstract Ldemo/IPlayer;
.super Ljava/lang/Object;
.implements Landroid/os/IInterface;

.field public static final DESCRIPTOR:Ljava/lang/String; = "demo.IPlayer"

.method public abstract choose(Ldemo/Source;Landroid/os/Bundle;)[Ljava/lang/String;
.end method
