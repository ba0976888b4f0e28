// The calls that any binder answers; builtin.go has their codes. A name that
// stands twice has two layouts, by release or by the language of the server.
package reserved;

interface IObject {
    @NoStatus void PING_TRANSACTION();
    void PING_TRANSACTION();
    @NoStatus String INTERFACE_TRANSACTION();
    @NoStatus void DUMP_TRANSACTION(FileDescriptor fd, String[] args);
    void DUMP_TRANSACTION(FileDescriptor fd, String[] args);
    @NoStatus void SHELL_COMMAND_TRANSACTION(FileDescriptor stdin, FileDescriptor stdout, FileDescriptor stderr,
        String[] args, IBinder shellCallback, IBinder resultReceiver);
    void SHELL_COMMAND_TRANSACTION(FileDescriptor stdin, FileDescriptor stdout, FileDescriptor stderr,
        String[] args, IBinder resultReceiver);
    @NoStatus void SYSPROPS_TRANSACTION();
    @NoStatus IBinder EXTENSION_TRANSACTION();
    @NoStatus int DEBUG_PID_TRANSACTION();
    @NoStatus void SET_RPC_CLIENT_TRANSACTION(boolean hasSocket, FileDescriptor socket, IBinder keepAlive);
    @NoStatus void START_RECORDING_TRANSACTION(FileDescriptor fd);
    @NoStatus void STOP_RECORDING_TRANSACTION();
    @NoStatus void TWEET_TRANSACTION();
    @NoStatus void LIKE_TRANSACTION();

    int getInterfaceVersion();
    String getInterfaceHash();
}
