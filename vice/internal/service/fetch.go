package service

import (
	"context"
	"errors"

	"github.com/kubecoda/kubecoda/internal/protocol"
	"github.com/kubecoda/kubecoda/internal/tree"
	"github.com/kubecoda/kubecoda/vice/internal/volume"
)

// await returns once the store has the volume at the stamp atLeast or later, and has been
// at the caller's position. It says that a volume is missing, forked or closed to the caller
// only when that is not just the lag of this server.
func (s *Service) await(ctx context.Context, id tree.ID, atLeast uint64) error {
	check := func(v *volume.Volume) error { return checkPosition(ctx, v, atLeast) }
	err := s.read(ctx, id, check)
	if !errors.Is(err, protocol.ErrForked) && !errors.Is(err, protocol.ErrNoVolume) && !errors.Is(err, protocol.ErrDenied) {
		return err
	}
	if err := s.config.Log.Barrier(ctx); err != nil {
		return err
	}
	return s.read(ctx, id, check)
}

// fetch is read on a state whose stamp is atLeast or more.
func (s *Service) fetch(ctx context.Context, id tree.ID, atLeast uint64, use func(*volume.Volume) error) error {
	if err := s.await(ctx, id, atLeast); err != nil {
		return err
	}
	return s.read(ctx, id, use)
}

// StreamChanges implements protocol.Streamer.
func (s *Service) StreamChanges(ctx context.Context, id tree.ID, since, atLeast uint64, after protocol.Version, use func(protocol.Answer) error) error {
	return s.fetch(ctx, id, max(since, atLeast), func(v *volume.Volume) error {
		page := v.Changes(since, after)
		page.Volume = shownTo(ctx, v)
		page.Volume.Losses = s.losses.Token(id)
		return use(page)
	})
}

// Changes implements protocol.Service.
func (s *Service) Changes(ctx context.Context, id tree.ID, since, atLeast uint64) (page protocol.Changes, err error) {
	err = s.StreamChanges(ctx, id, since, atLeast, protocol.Version{}, func(a protocol.Answer) error {
		page = protocol.Changes{Objects: a.All(), Stamp: a.Stamp, Volume: a.Volume}
		return nil
	})
	return page, err
}

// StreamSurvey implements protocol.Streamer.
func (s *Service) StreamSurvey(ctx context.Context, id tree.ID, dirs []tree.ID, more int, atLeast uint64, use func(protocol.Answer) error) error {
	if len(dirs) == 0 || len(dirs) > protocol.MaxSurveyDirs {
		return protocol.Errorf(protocol.ErrInvalid, "a survey names 1 to %d directories", protocol.MaxSurveyDirs)
	}
	return s.fetch(ctx, id, atLeast, func(v *volume.Volume) error { return use(v.Survey(dirs, more)) })
}

// Survey implements protocol.Service.
func (s *Service) Survey(ctx context.Context, id tree.ID, dirs []tree.ID, more int, atLeast uint64) (listings []protocol.Listing, err error) {
	err = s.StreamSurvey(ctx, id, dirs, more, atLeast, func(a protocol.Answer) error {
		for o, heads := range a.Objects {
			if heads {
				listings = append(listings, protocol.Listing{Stamp: a.Stamp})
			}
			last := &listings[len(listings)-1]
			last.Objects = append(last.Objects, o)
		}
		return nil
	})
	return listings, err
}

// List implements protocol.Service.
func (s *Service) List(ctx context.Context, id, object tree.ID, atLeast uint64) (protocol.Listing, error) {
	listings, err := s.Survey(ctx, id, []tree.ID{object}, 0, atLeast)
	if err != nil {
		return protocol.Listing{}, err
	}
	return listings[0], nil
}

// StreamValidate implements protocol.Streamer.
func (s *Service) StreamValidate(ctx context.Context, id tree.ID, versions []protocol.Version, atLeast uint64, use func(protocol.Answer) error) error {
	if len(versions) > protocol.MaxValidations {
		return protocol.Errorf(protocol.ErrInvalid, "a call validates at most %d objects", protocol.MaxValidations)
	}
	return s.fetch(ctx, id, atLeast, func(v *volume.Volume) error { return use(v.Validate(versions)) })
}

// Validate implements protocol.Service.
func (s *Service) Validate(ctx context.Context, id tree.ID, versions []protocol.Version, atLeast uint64) (changed protocol.Listing, err error) {
	err = s.StreamValidate(ctx, id, versions, atLeast, func(a protocol.Answer) error {
		changed = protocol.Listing{Stamp: a.Stamp, Objects: a.All()}
		return nil
	})
	return changed, err
}

// StreamConflicts implements protocol.Streamer.
func (s *Service) StreamConflicts(ctx context.Context, id tree.ID, use func(protocol.Conflict) error) error {
	if err := s.config.Log.Barrier(ctx); err != nil {
		return err
	}
	return s.read(ctx, id, func(v *volume.Volume) error {
		for c := range v.Conflicts() {
			if err := use(c); err != nil {
				return err
			}
		}
		return nil
	})
}

// Conflicts implements protocol.Service.
func (s *Service) Conflicts(ctx context.Context, id tree.ID) (all []protocol.Conflict, err error) {
	err = s.StreamConflicts(ctx, id, func(c protocol.Conflict) error {
		all = append(all, c)
		return nil
	})
	protocol.SortConflicts(all)
	return all, err
}

// KeptFiles implements protocol.Service.
func (s *Service) KeptFiles(ctx context.Context, id, conflict tree.ID) (files []protocol.KeptFile, err error) {
	if err := s.config.Log.Barrier(ctx); err != nil {
		return nil, err
	}
	err = s.read(ctx, id, func(v *volume.Volume) (err error) {
		files, err = v.KeptFiles(conflict)
		return err
	})
	return files, err
}
