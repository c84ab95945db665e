package cli

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/control"
	"github.com/kubecoda/kubecoda/internal/hoardspec"
	"github.com/kubecoda/kubecoda/internal/hoardspec/hoardfile"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/vicename"
)

func newHoardLoadCommand() *cobra.Command {
	var (
		convert bool
		scale   int
		profile profileFlags
	)
	cmd := &cobra.Command{
		Use:   "load FILE DIR",
		Short: "Add the entries of a classic hoard file or a HoardProfile, or convert them",
		Long: `Add the entries of a classic hoard file or a HoardProfile to the volume at DIR.
If a line is bad, it is named and nothing is added. FILE may be -, for standard input.
It may also be what "coda hoard list -o json" has printed.

A classic file, as for Coda's hoard program, has lines such as:

  a models 500:d+               # a PATH [PRIORITY] [c|c+|d|d+], attributes in any order
  a "/mnt/shop/price lists" c+  # from the volume's root, or absolute and into the mount
  a bin/till                    # with no reach, only the object itself

Its commands are add, delete PATH, clear and walk, or their first letters, in either case.
Lines that only Coda acts on (list, verify, on, off, and clear with a user) are named and skipped.
It may be UTF-8 or UTF-16, with any line ends, up to 4 MiB. Other bytes are taken as they are.

With --convert, print the entries as a HoardProfile instead. DIR then need not be
mounted, and can be left out if no path is absolute and --volume is given.`,
		Args: func(cmd *cobra.Command, args []string) error {
			if convert && len(args) == 1 {
				return nil
			}
			return arguments("FILE", "DIR")(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			dir := append(args, "")[1]
			mount, err := control.Locate(dir)
			if err != nil && !convert {
				return err
			}
			file, err := readHoardFile(cmd, args[0], locatorOf(dir, mount), scale)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			if convert {
				entries, err := hoardspec.Apply(nil, file.Commands)
				if err != nil {
					return err
				}
				return profile.print(cmd, mount.Volume, entries)
			}
			venus := control.At(mount)
			if _, err := control.EditHoard.Do(cmd.Context(), venus, file.Commands); err != nil || !file.Walk {
				return err
			}
			return walkHoard(cmd, venus, 0)
		},
	}
	cmd.Flags().BoolVar(&convert, "convert", false, "print a HoardProfile, and change nothing")
	cmd.Flags().IntVar(&scale, "scale", hoardspec.FullScale, "weigh the file's priorities, in per cent")
	profile.register(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if !convert && (profile != profileFlags{}) {
			return errors.New("--name and --volume are for the profile that --convert prints")
		}
		return hoardspec.CheckScale(scale)
	}
	return cmd
}

func readHoardFile(cmd *cobra.Command, name string, locate hoardfile.Locator, scale int) (hoardfile.File, error) {
	in := cmd.InOrStdin()
	if name != "-" {
		opened, err := os.Open(name)
		if err != nil {
			return hoardfile.File{}, errors.Unwrap(err)
		}
		defer opened.Close()
		in = opened
	}
	file, err := hoardfile.Read(in, locate)
	for _, note := range file.Notes {
		fmt.Fprintln(cmd.ErrOrStderr(), printable.Line(fmt.Sprintf("Warning: %s: %s.", name, note)))
	}
	if err == nil && len(file.Commands) == 0 && !file.Walk {
		err = errors.New("it has no entries")
	}
	for i := range file.Commands {
		entry := &file.Commands[i].Entry
		entry.Priority = hoardspec.Profile{Scale: scale}.Scaled(entry.Priority)
	}
	return file, err
}

// locatorOf finds absolute paths in the volume at dir. If none is mounted there, dir
// stands for its root.
func locatorOf(dir string, mount control.Location) hoardfile.Locator {
	root, err := filepath.Abs(dir)
	hasRoot := err == nil && dir != ""
	return func(absolute string) (string, bool) {
		if below, isBelow := strings.CutPrefix(path.Clean(absolute)+"/", strings.TrimSuffix(root, "/")+"/"); hasRoot && isBelow && mount.Path == "" {
			return path.Clean(below), true
		}
		if mount.Volume == "" {
			return "", false
		}
		at, err := control.LocateName(absolute)
		return cmp.Or(at.Path, "."), err == nil && at.CacheDir == mount.CacheDir && at.Volume == mount.Volume
	}
}

// profileFlags name a HoardProfile that a command prints.
type profileFlags struct{ name, volume string }

func (p *profileFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVar(&p.name, "name", "", "the profile's `name` (default: the volume's)")
	cmd.Flags().StringVar(&p.volume, "volume", "", "the `CodaVolume` that the profile names (default: the one that is mounted)")
}

var notInResourceName = regexp.MustCompile(`[^a-z0-9]+`)

func (p *profileFlags) print(cmd *cobra.Command, mounted string, entries []hoardspec.Entry) error {
	volume := cmp.Or(p.volume, strings.ToLower(strings.ReplaceAll(vicename.Reference(mounted), "_", "-")))
	switch {
	case volume == "":
		return errors.New("say with --volume which CodaVolume the profile is for")
	case len(entries) == 0:
		return errors.New("there are no entries to make a profile of")
	}
	name := cmp.Or(p.name, strings.Trim(notInResourceName.ReplaceAllString(path.Base(volume), "-"), "-"))
	return hoardfile.WriteProfile(cmd.OutOrStdout(), name, volume, entries)
}
