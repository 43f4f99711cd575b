package disk

import (
	"errors"

	"golang.org/x/sys/unix"
)

func exchange(a, b string) error {
	err := unix.Renameat2(unix.AT_FDCWD, a, unix.AT_FDCWD, b, unix.RENAME_EXCHANGE)
	if errors.Is(err, unix.EINVAL) { // how NFS and FUSE refuse the flag
		return errors.ErrUnsupported
	}
	return err
}

// isMountRoot finds bind mounts too, from Linux 5.8.
func isMountRoot(path string) bool {
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW, 0, &st)
	return err == nil && st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

const (
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
	nfsACL     = "system.nfs4_acl"
)

// HasDefaultACL reports whether a folder's ACL, and not the umask, decides the modes of
// what is made in it.
func HasDefaultACL(dir string) bool {
	size, err := unix.Getxattr(dir, defaultACL, nil)
	return err == nil && size > 0
}

func copyACLs(from, to string) error {
	var errs []error
	for _, name := range []string{accessACL, defaultACL, nfsACL} {
		size, err := unix.Getxattr(from, name, nil)
		if err != nil || size == 0 {
			_ = unix.Removexattr(to, name) // it may have inherited one
			continue
		}
		value := make([]byte, size)
		size, err = unix.Getxattr(from, name, value)
		if err == nil {
			err = unix.Setxattr(to, name, value[:size], 0)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
