// What the servicemanagers send and receive. The order here means nothing:
// builtin.go numbers the methods for each release.
package android.os;

interface IServiceManager {
    IBinder getService(String name);
    Service getService2(String name);
    IBinder checkService(String name);
    Service checkService2(String name);
    void addService(String name, IBinder service, boolean allowIsolated, int dumpPriority);
    String[] listServices(int dumpPriority);
    void registerForNotifications(String name, IServiceCallback callback);
    void unregisterForNotifications(String name, IServiceCallback callback);
    boolean isDeclared(String name);
    String[] getDeclaredInstances(String iface);
    String updatableViaApex(String name);
    String[] getUpdatableNames(String apexName);
    ConnectionInfo getConnectionInfo(String name);
    void registerClientCallback(String name, IBinder service, IClientCallback callback);
    void tryUnregisterService(String name, IBinder service);
    ServiceDebugInfo[] getServiceDebugInfo();
    boolean checkServiceAccess(in CallerContext callerCtx, String name, String permission);

    // The C servicemanager, from the release after the underscore.
    @NoStatus IBinder getService_9(String name);
    @NoStatus IBinder checkService_9(String name);
    void addService_4(String name, IBinder service, boolean allowIsolated);
    void addService_9(String name, IBinder service, boolean allowIsolated, int dumpPriority);
    @NoStatus String listServices_4(int index);
    @NoStatus String listServices_9(int index, int dumpPriority);

    parcelable CallerContext { String sidName; int debugPid; int uid; }
}

oneway interface IServiceCallback { void onRegistration(String name, IBinder binder); }
oneway interface IClientCallback { void onClients(IBinder registered, boolean hasClients); }

union Service { ServiceWithMetadata serviceWithMetadata; IBinder accessor; }
parcelable ServiceWithMetadata { IBinder service; boolean isLazyService; }
parcelable ConnectionInfo { String ipAddress; int port; }
parcelable ServiceDebugInfo { String name; int debugPid; }

// What a Messenger calls.
oneway interface IMessenger { void send(in Message msg); }
