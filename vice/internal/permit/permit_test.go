package permit_test

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/permit"
)

var accesses = rapid.Custom(func(t *rapid.T) tree.Access {
	// As in all usual modes, the owner may do what the group may, and the group what others may.
	owner := rapid.Uint32Range(0, 7).Draw(t, "owner") | 0o4
	group := rapid.Uint32Range(0, 7).Draw(t, "group") & owner
	others := rapid.Uint32Range(0, 7).Draw(t, "others") & group
	id := rapid.Uint32Range(1, 2)
	return tree.Access{Mode: owner<<6 | group<<3 | others, UID: id.Draw(t, "uid"), GID: id.Draw(t, "gid")}
})

// rights are those of a user who is in one group.
func rights(a tree.Access, uid, gid uint32) uint32 {
	switch {
	case uid == a.UID:
		return a.Mode >> 6 & 7
	case gid == a.GID:
		return a.Mode >> 3 & 7
	default:
		return a.Mode & 7
	}
}

// users are the owners of both sides, and strangers of each group.
func users(a, b tree.Access) [][2]uint32 {
	return [][2]uint32{{a.UID, a.GID}, {b.UID, b.GID}, {3, 1}, {3, 2}, {3, 3}}
}

func TestCommonGivesNobodyMoreAndNoOwnerLess(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first, second := accesses.Draw(t, "first"), accesses.Draw(t, "second")
		common, ok := permit.Common(first, second)
		if !ok {
			return
		}
		for _, u := range users(first, second) {
			if got := rights(common, u[0], u[1]); got&^(rights(first, u[0], u[1])&rights(second, u[0], u[1])) != 0 {
				t.Fatalf("%v gains rights under %+v", u, common)
			}
		}
		if first.UID != second.UID && rights(common, second.UID, second.GID) != second.Mode>>6 {
			t.Fatalf("the second owner loses rights under %+v", common)
		}
	})
}

func TestWithholdLetsNobodyNewRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		wanted, given := accesses.Draw(t, "wanted"), accesses.Draw(t, "given")
		access, ok := permit.Withhold(wanted, given)
		for _, u := range users(wanted, given) {
			if ok && rights(access, u[0], u[1])&^rights(given, u[0], u[1])&0o4 != 0 {
				t.Fatalf("%v can read under %+v", u, access)
			}
		}
		if same, ok := permit.Withhold(given, given); !ok || same != given {
			t.Fatalf("what was given has become %+v, %v", same, ok)
		}
	})
}
