package blob

import (
	"errors"
	"io/fs"
	"syscall"
)

// IsDamage reports whether err says that the disk has lost a blob, or some of its bytes.
func IsDamage(err error) bool {
	for _, kind := range []error{ErrShort, fs.ErrNotExist, syscall.EIO, syscall.EBADMSG, syscall.EUCLEAN} {
		if errors.Is(err, kind) {
			return true
		}
	}
	return false
}

// Mend puts bytes back that the disk has damaged. A sealed blob stays sealed.
func (d Dir) Mend(number uint64, offset int64, good []byte) (err error) {
	file, err := d.OpenToUpdate(number)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	before, err := file.State()
	if err != nil {
		return err
	}
	if before.Size < offset+int64(len(good)) {
		return ErrShort
	}
	if _, err := file.WriteAt(good, offset); err != nil || before.Written {
		return err
	}
	return file.Seal()
}
