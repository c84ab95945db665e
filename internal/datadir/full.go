package datadir

import (
	"errors"
	"syscall"
)

// IsFull reports whether err says that there is no room, on the disk or within a quota.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }
