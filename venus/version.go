package venus

import "context"

// IsConnected reports whether the cache has a volume, and is in step with Vice about it.
func (v *Venus) IsConnected(name string) bool {
	a, err := v.find(name)
	if err != nil {
		return false
	}
	isConnected, _ := a.session.State()
	return isConnected
}

// IsInReach is IsConnected, except that a volume which is still catching up on its first connection
// counts too. If that connection has neither been made nor failed yet, it waits until ctx ends.
func (v *Venus) IsInReach(ctx context.Context, name string) bool {
	a, err := v.find(name)
	if err != nil {
		return false
	}
	if !a.session.AwaitVerdict(ctx) {
		return a.session.IsConnected()
	}
	return v.IsConnected(name)
}

// Learn takes in every commit that Vice has made to a volume before the call, and returns the
// volume's stamp. It does not wait until the hoard has switched to that version.
func (v *Venus) Learn(ctx context.Context, name string) (stamp uint64, err error) {
	a, err := v.find(name)
	if err != nil {
		return 0, err
	}
	if err := a.session.Do(ctx, a.volume.Follower.Check); err != nil {
		return 0, err
	}
	return a.volume.Follower.Stamp(), nil
}

// Shown returns a stamp up to which no change of a volume waits for the hoard's switch: the
// largest there is if none does, and 0 if the cache lacks the volume.
func (v *Venus) Shown(name string) uint64 {
	a, err := v.find(name)
	if err != nil {
		return 0
	}
	return a.volume.Follower.Shown()
}
