package settings

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

// shortPermissions are the names that mount options and exports have for them.
var shortPermissions = map[string]protocol.Permission{"rw": protocol.ReadWrite, "ro": protocol.ReadOnly}

// parseAccess reads NODE:PERMISSION,… where NODE may be * for those that are not
// named. Without that they have no access, unless the text is empty.
func parseAccess(text string) (access protocol.Access, err error) {
	if text == "" {
		return access, nil
	}
	access.Nodes = map[string]protocol.Permission{}
	entries := parse.List(text)
	if len(entries) == 0 {
		return access, fmt.Errorf("%.100q names no node; to let all write, leave it empty", text)
	}
	for _, entry := range entries {
		node, permission, _ := strings.Cut(entry, ":")
		node = strings.TrimSpace(node)
		if permission == "" {
			return access, fmt.Errorf("%.100q gives no permission; write it like shop-1:ReadWrite,*:ReadOnly", entry)
		}
		if _, twice := access.Nodes[node]; twice {
			return access, fmt.Errorf("%.100q is listed twice", node)
		}
		if long, isShort := shortPermissions[strings.ToLower(strings.TrimSpace(permission))]; isShort {
			permission = string(long)
		}
		access.Nodes[node], err = parse.Choice("access", permission, protocol.ReadWrite, protocol.ReadOnly, protocol.NoAccess)
		if err != nil {
			return access, err
		}
	}
	access.Others = cmp.Or(access.Nodes["*"], protocol.NoAccess)
	delete(access.Nodes, "*")
	return access, nil
}

// FormatAccess writes an access list as Set reads it.
func FormatAccess(access protocol.Access) string {
	var entries []string
	for _, node := range slices.Sorted(maps.Keys(access.Nodes)) {
		entries = append(entries, node+":"+string(cmp.Or(access.Nodes[node], protocol.ReadWrite)))
	}
	return strings.Join(append(entries, "*:"+string(cmp.Or(access.Others, protocol.ReadWrite))), ",")
}
