package rig

import (
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// openTUN makes a TUN device in the calling thread's namespace, which lasts until the
// result is closed. Each read and write is one IP packet.
func openTUN(name string) (io.ReadWriteCloser, error) {
	const path = "/dev/net/tun"
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("%w: a long link needs %s: %w", ErrNoNamespaces, path, err)
	}
	request, err := unix.NewIfreq(name)
	if err == nil {
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("make the device %s: %w", name, err)
	}
	return os.NewFile(uintptr(fd), path), nil
}
