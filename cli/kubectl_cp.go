package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/cli/internal/files"
	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/protocol"
)

func (p *plugin) newCpCommand() *cobra.Command {
	var (
		route    viceRoute
		owner    ownerFlag
		patience time.Duration
	)
	cmd := &cobra.Command{
		Use:   "cp SOURCE… TARGET",
		Short: "Copy files and directories to or from a volume",
		Long: `Copy files and directories to or from a volume. One side is VOLUME:PATH, and the other is on
this machine; start a local path that has a colon with ./ or /.

Targets are as for "cp -R": a source goes into a directory that exists, and otherwise gets the
target's name. DIR/. stands for what is in DIR, and so does a volume's root. Nothing is deleted.

It keeps modes, modification times, symbolic links and holes, and sends only what differs. A
file appears once it is whole. It reconnects by itself, and after a failure the same command
goes on where it stopped.
` + volumeHelp + `
It takes the role edit or kubecoda-files-writer in the namespace, and no right outside it.
kubecoda-files-reader is enough for copying from a volume.`,
		Example: `  kubectl coda cp ./model models:/v2      # makes /v2, or /v2/model if /v2 exists
  kubectl coda cp ./model/. models:/v2    # makes or updates /v2
  kubectl coda cp pvc/data:/logs .`,
		Args: func(_ *cobra.Command, args []string) error {
			_, err := parseCopy(args)
			return err
		},
		RunE: p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
			job, _ := parseCopy(args)
			if owner.Owner != nil && !job.isUpload {
				return errors.New("--chown is for copying to a volume; what is copied from one belongs to you")
			}
			meter := &transferMeter{out: cmd.ErrOrStderr(), verb: "Copied", last: time.Now()}
			volume, err := route.open(cmd.Context(), cluster, job.volume, fleet.OpenOptions{
				Write: job.isUpload, Options: transfer.Options{Patience: max(patience, 1), Lost: meter.showLoss},
			})
			if err != nil {
				return err
			}
			defer volume.Close()
			var progress transfer.Progress
			if job.isUpload {
				progress, err = files.Upload(cmd.Context(), volume, job.sources, job.target, files.UploadOptions{Owner: owner.Owner, Report: meter.show})
			} else {
				progress, err = files.Download(cmd.Context(), volume, job.sources, job.target, meter.show)
			}
			return explainCopy(meter.endCopy(progress, err), job.volume)
		}),
	}
	route.register(cmd)
	flags := cmd.Flags()
	flags.Var(&owner, "chown", "give what is copied to a volume to `UID[:GID]` (default: a new entry is its directory's owner's)")
	flags.DurationVar(&patience, "retry-for", 5*time.Minute, "how long to go on reconnecting after the link fails")
	for name, letter := range map[string]string{"recursive": "r", "Recursive": "R", "archive": "a", "preserve": "p"} {
		flags.BoolP(name, letter, true, "is always so")
		_ = flags.MarkHidden(name) // They are for fingers that are used to cp.
	}
	return cmd
}

// copyJob is the arguments of cp. The paths on the volume's side are without its name.
type copyJob struct {
	volume   string
	isUpload bool
	sources  []string
	target   string
}

func parseCopy(args []string) (job copyJob, _ error) {
	if len(args) < 2 {
		return job, fmt.Errorf("cp takes SOURCE and TARGET, and got %s", count(int64(len(args)), "argument"))
	}
	job.volume, job.target, job.isUpload = cutVolume(args[len(args)-1])
	for _, arg := range args[:len(args)-1] {
		volume, name, isInVolume := cutVolume(arg)
		switch {
		case isInVolume && job.isUpload:
			return job, fmt.Errorf("both %q and the target are in a volume; copy through this machine, or write ./%s for a local path", arg, arg)
		case !isInVolume && !job.isUpload:
			return job, fmt.Errorf("neither %q nor the target is in a volume; write one of them as VOLUME:PATH", arg)
		case isInVolume && job.volume != "" && volume != job.volume:
			return job, fmt.Errorf("the sources are in both %s and %s; copy from one volume at a time", job.volume, volume)
		case isInVolume:
			job.volume = volume
		}
		job.sources = append(job.sources, name)
	}
	return job, nil
}

// cutVolume splits VOLUME:PATH. It returns a local path whole. No volume starts with a dot or a slash.
func cutVolume(arg string) (volume, name string, isInVolume bool) {
	volume, name, isInVolume = strings.Cut(arg, ":")
	if !isInVolume || volume == "" || volume[0] == '.' || volume[0] == '/' {
		return "", arg, false
	}
	return volume, name, true
}

// explainCopy says what to do after a copy has failed.
func explainCopy(err error, volume string) error {
	switch {
	case errors.Is(err, context.Canceled):
		return errors.New("interrupted; the same command goes on from here")
	case errors.Is(err, protocol.ErrUnavailable):
		return fmt.Errorf("%w; the same command goes on from here", err)
	case errors.Is(err, transfer.ErrOtherWriter):
		return fmt.Errorf("%w, and the copy has stopped; nothing is lost, and `kubectl coda conflicts %s` lists what both have changed", err, volume)
	}
	return err
}

// showLoss may be called while show is.
func (m *transferMeter) showLoss(err error) {
	if isTerminalFile(m.out) {
		fmt.Fprint(m.out, "\r\x1b[K") // The bar is drawn again below.
	}
	fmt.Fprintf(m.out, "Connecting again (%s).\n", printable.Line(err.Error()))
}

// endCopy is end for a copy, which says how much has differed, and what it has had to pass over.
func (m *transferMeter) endCopy(p transfer.Progress, err error) error {
	m.detail = fmt.Sprintf(", of which %s differed", byteCount(p.Moved))
	if errors.Is(err, files.ErrIncomplete) {
		return errors.Join(m.end(p, nil), err)
	}
	return m.end(p, err)
}

// ownerFlag is UID or UID:GID. A UID alone is the group too, as in most images.
type ownerFlag struct{ *files.Owner }

func (*ownerFlag) Type() string { return "owner" }

func (o *ownerFlag) String() string {
	if o.Owner == nil {
		return ""
	}
	return fmt.Sprintf("%d:%d", o.UID, o.GID)
}

func (o *ownerFlag) Set(text string) error {
	user, group, hasGroup := strings.Cut(text, ":")
	if !hasGroup {
		group = user
	}
	uid, uidErr := parse.Int(user)
	gid, gidErr := parse.Int(group)
	if uidErr != nil || gidErr != nil || min(uid, gid) < 0 || max(uid, gid) >= math.MaxUint32 {
		return errors.New("give numbers, such as 1000 or 1000:2000; names differ from image to image")
	}
	o.Owner = &files.Owner{UID: uint32(uid), GID: uint32(gid)}
	return nil
}
