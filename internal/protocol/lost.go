package protocol

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/runs"
	"github.com/kubecoda/kubecoda/internal/tree"
)

// Lost is what a node has of a history that Vice has lost. Vice makes ordinary changes of it.
// To send it again, from the same node or another, changes nothing more.
type Lost struct {
	// History is the node's. Vice's own is the same up to the stamp Fork.
	History runs.History `cbor:"1,keyasint"`
	Fork    uint64       `cbor:"2,keyasint,omitzero"`
	// Objects are those that have changed since Fork, with the directories above them and the
	// other files of their databases.
	Objects []LostObject `cbor:"-"`
}

// LostObject is the last state that a node has of an object. A removed one has no links.
type LostObject struct {
	Object tree.Object `cbor:"1,keyasint"`
	// IsLacking says that neither side has the contents. Otherwise Vice refuses the batch without them.
	IsLacking bool `cbor:"3,keyasint,omitzero"`
	// IsRewritten says that the node's log overwrites or removes these contents, so they are not needed.
	IsRewritten bool `cbor:"2,keyasint,omitzero"`
}

func (o LostObject) validate() error { return o.Object.Validate() }

// validate accepts nil.
func (l *Lost) validate() error {
	if l == nil {
		return nil
	}
	err := l.History.Validate()
	for _, o := range l.Objects {
		if err == nil {
			err = o.validate()
		}
	}
	if err == nil && l.Fork > l.History.Stamp {
		err = errors.New("a history ends before its fork")
	}
	return err
}

// Current returns the present state of a volume, after every earlier commit.
func Current(ctx context.Context, vice Service, known Volume) (Volume, error) {
	state, err := vice.Volume(ctx, known.Name)
	if err == nil && state.ID == known.ID || err != nil && !errors.Is(err, ErrNoVolume) {
		return state, err
	}
	// Only a call that names the volume by its ID learns whether it was deleted.
	if _, err = vice.Validate(ctx, known.ID, nil, 0); err == nil {
		err = Errorf(ErrUnavailable, "Vice's members disagree on whether there is a volume %q", known.Name)
	}
	return Volume{}, err
}
