// Package servicemanager is Android's registry of services, for every release
// from 4 to 17. It is an ordinary [ipc] server, so it runs on the emulator and
// on a kernel's driver alike. The process's [parcel.Format] chooses the release
// and the partition.
//
// What a device would supply, [Config] does: the policy in place of SELinux, the
// manifest in place of VINTF's, and a hook in place of init for lazy services.
package servicemanager
