package archive

import (
	"archive/tar"
	"testing"
)

// FuzzACL reads any bytes as a file's ACLs. None may add a right to the file's mode.
func FuzzACL(f *testing.F) {
	f.Add(uint16(0o660), "user::rw-\nuser:a:r--\t#effective:r--\ngroup::---,mask::rw-", binaryACL)
	f.Add(uint16(0o4777), "owner@:rwx", "\x02\x00\x00")
	f.Fuzz(func(t *testing.T, mode uint16, text, binary string) {
		h := &tar.Header{Mode: int64(mode), PAXRecords: map[string]string{accessText: text, accessBinary: binary}}
		isNoted := false
		got := modeOf(h, func(string) { isNoted = true })
		if want := uint32(mode & 0o7777); got&^want != 0 || got != want && !isNoted {
			t.Errorf("the mode %o became %o; noted: %v", want, got, isNoted)
		}
	})
}
