// Package rollback tests that nodes give a Vice that has gone back in time what it has lost.
package rollback
