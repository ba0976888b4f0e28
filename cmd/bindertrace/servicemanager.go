package main

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/bindertrace/bindertrace/binder/ipc"
	"github.com/bindertrace/bindertrace/binder/parcel"
	"github.com/bindertrace/bindertrace/emulator/servicemanager"
	"github.com/bindertrace/bindertrace/internal/android"
)

func init() { register(newServiceManagerCommand) }

func newServiceManagerCommand() *cobra.Command {
	var (
		device   string
		vendor   bool
		declared []string
		format   parcel.Format
		config   = servicemanager.Config{AllowHostClients: true}
	)
	cmd := &cobra.Command{
		Use:   "servicemanager",
		Short: "Run a servicemanager on a real binder device",
		Long: `Run the servicemanager of an Android release on a real binder device, until
interrupted. It answers as that release's own does, with Android's uid rule in
place of SELinux: anyone may find and list services, and anyone but an app
(uid 10000 and up) may add them.`,
		Example: `  bindertrace servicemanager
  bindertrace servicemanager --android 9 --device /dev/binderfs/binder
  bindertrace servicemanager --declare android.hardware.light.ILights/default`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if vendor || !cmd.Flags().Changed("vendor") && filepath.Base(device) == "vndbinder" {
				format.Header = parcel.HeaderVendor
			}
			config.Manifest = servicemanager.Declare(declared...)
			process, err := ipc.Open(device, ipc.Config{Format: format})
			if err != nil {
				return err
			}
			defer process.Close()
			manager, err := servicemanager.New(process, config)
			if err != nil {
				return fmt.Errorf("%s: %w", device, err)
			}
			interrupted := make(chan os.Signal, 1)
			signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM)
			go func() {
				<-interrupted
				process.Close()
			}()
			fmt.Fprintf(cmd.ErrOrStderr(), "serving as Android %v's servicemanager on %s\n", format.Release, device)
			return manager.Serve()
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&device, "device", "/dev/binder", "the binder device's `path`")
	flags.TextVar(&format.Release, "android", parcel.Release(android.Default), "the `release` to answer as: 4 to 17, or 15-qpr1")
	flags.BoolVar(&vendor, "vendor", false, "be vndservicemanager (the default on a device named vndbinder)")
	flags.StringArrayVar(&declared, "declare", nil, "add an instance, such as pkg.IFoo/default, to the VINTF manifest by `name`")
	flags.BoolVar(&config.SecurityContexts, "security-contexts", false, "ask for callers' labels, as Android does; needs a kernel with SELinux")
	return cmd
}
