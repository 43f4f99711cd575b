package p2p

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

func useBBR(c syscall.Conn) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	var setErr error
	err = raw.Control(func(fd uintptr) {
		setErr = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "bbr")
	})
	return errors.Join(err, setErr)
}
