package rig

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// openTUN makes a TUN device in the calling thread's namespace, which lasts until the
// result is closed. Each read and write is a virtio header and an IP packet. With offload, that
// may be a run of TCP packets, as the kernel hands them to a network card.
func openTUN(name string, offload bool) (io.ReadWriteCloser, error) {
	const path = "/dev/net/tun"
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("%w: a long link needs %s: %w", ErrNoNamespaces, path, err)
	}
	request, err := unix.NewIfreq(name)
	if err == nil {
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err == nil && offload {
		err = unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, unix.TUN_F_CSUM|unix.TUN_F_TSO4)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("make the device %s: %w", name, err)
	}
	return os.NewFile(uintptr(fd), path), nil
}
