package cli

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/cli/fleet"
	"github.com/kubecoda/kubecoda/cli/internal/files"
	"github.com/kubecoda/kubecoda/cli/transfer"
	"github.com/kubecoda/kubecoda/internal/printable"
	"github.com/kubecoda/kubecoda/internal/tree"
)

const filesHelp = volumeHelp + `
This shows what Vice has, and not the changes that nodes have yet to send. It takes the role
edit or kubecoda-files-reader in the namespace, and no right outside it.`

// viceRoute is the flag --server of the commands that reach Vice.
type viceRoute struct{ servers []string }

func (r *viceRoute) register(cmd *cobra.Command) {
	cmd.PersistentFlags().Var(serversFlag(&r.servers), "server", "reach Vice at `HOST:PORT`, and not through the API server")
}

// open connects to the volume that a person means by text.
func (r *viceRoute) open(ctx context.Context, cluster *fleet.Fleet, text string, options fleet.OpenOptions) (*transfer.Volume, error) {
	reference, err := cluster.Refer(ctx, text)
	if err != nil {
		return nil, err
	}
	options.Servers = r.servers
	return cluster.Open(ctx, reference, options)
}

// reading completes a command whose arguments are VOLUME:PATH, and has it call run for each.
func (p *plugin) reading(cmd *cobra.Command, run func(ctx context.Context, volume *transfer.Volume, name string) error) *cobra.Command {
	var route viceRoute
	route.register(cmd)
	cmd.Long, cmd.ValidArgsFunction = cmd.Long+"\n"+filesHelp, p.completeVolume
	cmd.RunE = p.on(func(cmd *cobra.Command, cluster *fleet.Fleet, args []string) error {
		opened := map[string]*transfer.Volume{}
		for _, arg := range args {
			text, name, _ := strings.Cut(arg, ":")
			if opened[text] == nil {
				volume, err := route.open(cmd.Context(), cluster, text, fleet.OpenOptions{})
				if err != nil {
					return err
				}
				defer volume.Close()
				opened[text] = volume
			}
			if err := run(cmd.Context(), opened[text], name); err != nil {
				return err
			}
		}
		return nil
	})
	return cmd
}

func (p *plugin) newCatCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "cat VOLUME:PATH…", Args: cobra.MinimumNArgs(1),
		Short: "Write files of a volume to standard output", Long: "Write files of a volume to standard output.",
	}
	return p.reading(cmd, func(ctx context.Context, volume *transfer.Volume, name string) error {
		return files.Cat(ctx, volume, name, cmd.OutOrStdout())
	})
}

// listedFile is a line of `ls`. Scripts depend on its JSON.
type listedFile struct {
	Path     string    `json:"path"`
	Kind     string    `json:"kind"`
	Mode     string    `json:"mode"`
	UID      uint32    `json:"uid"`
	GID      uint32    `json:"gid"`
	Bytes    int64     `json:"bytes"`
	Modified time.Time `json:"modified"`
	Author   string    `json:"author,omitempty"`
	Target   string    `json:"target,omitempty"`

	permissions string
}

func (p *plugin) newLsCommand() *cobra.Command {
	var (
		output                 outputFlag
		long, recursive, human bool
	)
	cmd := &cobra.Command{
		Use: "ls VOLUME[:PATH]", Args: arguments("VOLUME[:PATH]"),
		Short: "List a directory of a volume",
		Long: `List a directory of a volume, with its hidden files. -l adds the mode, the owner, the group, the
size, the time, and who last wrote each file. Names that are not plain text are quoted, with
Go's escapes, in JSON too.`,
	}
	output.register(cmd)
	flags := cmd.Flags()
	flags.BoolVarP(&long, "long", "l", false, "show each entry's attributes")
	flags.BoolVarP(&recursive, "recursive", "R", false, "list all that is below the directory too")
	flags.BoolP("all", "a", true, "is always so")
	_ = flags.MarkHidden("all") // It is for fingers that type ls -la.
	registerHuman(cmd, &human)
	return p.reading(cmd, func(ctx context.Context, volume *transfer.Volume, name string) error {
		listed, err := listFiles(ctx, volume, name, recursive, long || output.json)
		switch {
		case err != nil:
			return err
		case output.json:
			return writeJSON(cmd.OutOrStdout(), listed)
		}
		return printFiles(cmd.OutOrStdout(), listed, long, human)
	})
}

// registerHuman gives -h the meaning that it has for ls and du. --help stays.
func registerHuman(cmd *cobra.Command, human *bool) {
	cmd.Flags().Bool("help", false, "help for "+cmd.Name())
	cmd.Flags().BoolVarP(human, "human-readable", "h", false, "show sizes such as 1.5 GiB")
}

// listFiles follows a symbolic link at name as ls does: unless it is to be described.
func listFiles(ctx context.Context, volume *transfer.Volume, name string, recursive, describe bool) ([]listedFile, error) {
	top, err := files.Lstat(ctx, volume, name)
	if err != nil {
		return nil, err
	}
	if top.Kind == tree.Symlink && !describe {
		if target, err := files.Stat(ctx, volume, name); err == nil {
			top = target
		}
	}
	if top.Kind != tree.Dir {
		return []listedFile{describeFile(name, top)}, nil
	}
	var entries []transfer.Entry
	if recursive {
		err = files.Walk(ctx, volume, top.ID, func(dir string, inDir []transfer.Entry) error {
			for _, entry := range inDir {
				entries = append(entries, transfer.Entry{Name: path.Join(dir, entry.Name), Object: entry.Object})
			}
			return nil
		})
		slices.SortFunc(entries, func(a, b transfer.Entry) int { return comparePaths(a.Name, b.Name) })
	} else {
		var listing transfer.Listing
		listing, err = volume.List(ctx, top.ID)
		entries = listing.Entries
	}
	listed := make([]listedFile, len(entries))
	for i, entry := range entries {
		listed[i] = describeFile(entry.Name, entry.Object)
	}
	return listed, err
}

// comparePaths puts what is in a directory straight after it.
func comparePaths(a, b string) int {
	return strings.Compare(strings.ReplaceAll(a, "/", "\x00"), strings.ReplaceAll(b, "/", "\x00"))
}

func describeFile(name string, o tree.Object) listedFile {
	file := listedFile{
		Path: printable.Name(name), Kind: o.Kind.String(), Mode: fmt.Sprintf("%04o", o.Mode), UID: o.UID, GID: o.GID,
		Bytes: o.Content.Size, Modified: time.Unix(0, o.Mtime).UTC(), Author: printable.Line(o.Author), permissions: permissionsOf(o),
	}
	if o.Kind == tree.Symlink {
		file.Target = printable.Name(o.Target)
	}
	return file
}

// permissionsOf spells a kind and a mode as ls does.
func permissionsOf(o tree.Object) string {
	letters := []byte("?-dlpscb"[o.Kind:o.Kind+1] + "rwxrwxrwx")
	for i := range 9 {
		if o.Mode&(0o400>>i) == 0 {
			letters[1+i] = '-'
		}
	}
	for i, special := range []string{"Ss", "Ss", "Tt"} {
		if o.Mode&(0o4000>>i) != 0 {
			letters[3+3*i] = special[o.Mode>>(6-3*i)&1]
		}
	}
	return string(letters)
}

func sizeText(bytes int64, human bool) string {
	if human {
		return byteCount(bytes)
	}
	return fmt.Sprint(bytes)
}

func printFiles(w io.Writer, listed []listedFile, long, human bool) error {
	buffered := bufio.NewWriter(w)
	table := newTable(buffered)
	for _, f := range listed {
		switch {
		case !long:
			fmt.Fprintln(table, f.Path)
			continue
		case f.Target != "":
			f.Path += " -> " + f.Target
		}
		fmt.Fprintf(table, "%s\t%d\t%d\t%s\t%s\t%s\t%s\n", f.permissions, f.UID, f.GID, sizeText(f.Bytes, human),
			f.Modified.Local().Format(time.DateTime), cmp.Or(f.Author, "-"), f.Path)
	}
	return cmp.Or(table.Flush(), buffered.Flush())
}

// measuredDir is a line of `du`. Scripts depend on its JSON.
type measuredDir struct {
	Path  string `json:"path"`
	Bytes int64  `json:"bytes"`
	Files int64  `json:"files"`
}

func (p *plugin) newDuCommand() *cobra.Command {
	var (
		output           outputFlag
		depth            int
		summarize, human bool
	)
	cmd := &cobra.Command{
		Use: "du VOLUME[:PATH]", Args: arguments("VOLUME[:PATH]"),
		Short: "Add up the bytes and files in a directory of a volume, and in each one in it",
		Long: `Add up the bytes and files in a directory of a volume, and in each one in it. Bytes are the
files' sizes, as for a volume's capacity. FILES counts directories and links too, and a file
with several names counts once. No contents are fetched.`,
	}
	output.register(cmd)
	cmd.Flags().IntVarP(&depth, "max-depth", "d", 1, "how many `levels` of directories to show")
	cmd.Flags().BoolVarP(&summarize, "summarize", "s", false, "show only the total")
	cmd.MarkFlagsMutuallyExclusive("max-depth", "summarize")
	registerHuman(cmd, &human)
	return p.reading(cmd, func(ctx context.Context, volume *transfer.Volume, name string) error {
		if depth < 0 {
			return fmt.Errorf("--max-depth is %d, and cannot be negative", depth)
		} else if summarize {
			depth = 0
		}
		measured, err := measure(ctx, volume, name, depth)
		switch {
		case err != nil:
			return err
		case output.json:
			return writeJSON(cmd.OutOrStdout(), measured)
		}
		table := newTable(cmd.OutOrStdout())
		fmt.Fprintln(table, "BYTES\tFILES\tPATH")
		for _, dir := range measured {
			fmt.Fprintf(table, "%s\t%d\t%s\n", sizeText(dir.Bytes, human), dir.Files, dir.Path)
		}
		return table.Flush()
	})
}

// measure returns the directories in order, and the total last.
func measure(ctx context.Context, volume *transfer.Volume, name string, depth int) (measured []measuredDir, _ error) {
	top, err := files.Stat(ctx, volume, name)
	if err != nil {
		return nil, err
	}
	usage := map[string]files.Usage{".": {Bytes: top.Content.Size, Files: 1}}
	if top.Kind == tree.Dir {
		if usage, err = files.Measure(ctx, volume, top.ID, depth); err != nil {
			return nil, err
		}
	}
	below := slices.DeleteFunc(slices.SortedFunc(maps.Keys(usage), comparePaths), func(dir string) bool { return dir == "." })
	for _, dir := range append(below, ".") {
		measured = append(measured, measuredDir{printable.Name(path.Join("/", name, dir)), usage[dir].Bytes, usage[dir].Files})
	}
	return measured, nil
}
