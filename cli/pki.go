package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/pki"
)

func newPKICommand() *cobra.Command {
	return newGroup("pki", "Make, rotate and revoke certificates",
		newPKIInitCommand(), newPKIIssueCommand(), newPKIShowCommand(), newPKIRotateCommand(), newPKIRetireCommand(),
		newPKISiteCommand(), newPKIRevokeCommand(), newPKIReinstateCommand(), newPKIRevocationsCommand())
}

// lifetimeFlag is a duration that is shown in days.
type lifetimeFlag time.Duration

func newLifetimeFlag(cmd *cobra.Command, usual time.Duration) *time.Duration {
	cmd.Flags().Var((*lifetimeFlag)(&usual), "lifetime", "how long it is valid, such as 90d or 12h")
	return &usual
}

func (*lifetimeFlag) Type() string     { return "duration" }
func (l *lifetimeFlag) String() string { return fmt.Sprintf("%dd", time.Duration(*l)/parse.Day) }

func (l *lifetimeFlag) Set(text string) error {
	const most = 100 * 365 * parse.Day
	lifetime, err := parse.Duration(text)
	if err != nil {
		return err
	}
	if lifetime < time.Second || lifetime > most {
		return errors.New("write a time from a second to a hundred years, like 90d or 12h")
	}
	*l = lifetimeFlag(lifetime)
	return nil
}

func newPKIInitCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "init DIR", Short: "Make a CA", Args: arguments("DIR")}
	lifetime := newLifetimeFlag(cmd, pki.AuthorityLifetime)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkUnused(args[0]); err != nil {
			return err
		}
		ca, err := pki.NewAuthority(*lifetime)
		if err == nil {
			err = ca.Files().Write(args[0])
		}
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Made a CA in %q, valid until %s. Keep it away from servers and nodes.\n", args[0], date(ca.Expires()))
		return err
	}
	return cmd
}

// checkUnused keeps a key from being overwritten.
func checkUnused(dir string) error {
	for _, name := range []string{pki.KeyName, pki.CertName} {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			return fmt.Errorf("%q holds a %s already; choose another directory", dir, name)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func newPKIIssueCommand() *cobra.Command {
	var (
		source  caFlag
		out     string
		volumes []string
	)
	cmd := &cobra.Command{
		Use:   "issue admin|member|node NAME --ca DIR --out DIR",
		Short: "Make a key and a certificate, or renew them",
		Long: `Make a directory for --tls-dir, laid out like a Kubernetes TLS Secret. A member is a Vice
server, a node mounts volumes, and an admin manages them. Members can share a certificate.

Issuing into the same directory again renews it, with no restart: programs reread it for each
new connection, and every second while one is open, and keep the last good files while it is
half written. A connection closes when its peer's certificate expires or its CA leaves ca.crt.`,
		Args: arguments("ROLE", "NAME"),
	}
	source.register(cmd)
	lifetime := newLifetimeFlag(cmd, pki.CertificateLifetime)
	cmd.Flags().StringVar(&out, "out", "", "`directory` for ca.crt, tls.crt and tls.key")
	cmd.Flags().StringSliceVar(&volumes, "volume", nil, "limit a node to this `volume` (repeatable)")
	_ = cmd.MarkFlagRequired("out") // the flag exists
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ca, err := source.load(cmd)
		if err != nil {
			return err
		}
		files, err := ca.Issue(pki.Identity{Role: pki.Role(args[0]), Name: args[1], Volumes: volumes}, *lifetime)
		if err != nil {
			return err
		}
		id, err := files.Verify()
		if err == nil && !holds(out, id) {
			err = checkUnused(out)
		}
		if err == nil {
			err = files.Write(out)
		}
		if err != nil {
			return err
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "Issued a certificate for %s in %q, valid until %s.\n", id, out, date(id.Expires))
		return err
	}
	return cmd
}

// holds reports whether dir has a certificate of the same holder.
func holds(dir string, id pki.Identity) bool {
	files, _ := pki.Read(dir) // what cannot be read is nobody's
	old, err := files.Identity()
	return err == nil && old.String() == id.String()
}

func newPKIShowCommand() *cobra.Command {
	var output outputFlag
	cmd := &cobra.Command{Use: "show DIR", Short: "Say whose certificate a directory holds, and fail unless it is valid", Args: arguments("DIR")}
	output.register(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		files, err := pki.Read(args[0])
		if err != nil {
			return err
		}
		id, err := files.Identity()
		if ca, notCA := pki.LoadAuthority(files); notCA == nil {
			return showAuthority(cmd, ca, output)
		} else if err != nil {
			return err
		}
		if output.json {
			err = writeJSON(cmd.OutOrStdout(), id)
		} else {
			table := newTable(cmd.OutOrStdout())
			fmt.Fprintf(table, "Holder:\t%s\nRole:\t%s\nIssued:\t%s\nExpires:\t%s\n", id, id.Role, date(id.Issued), date(id.Expires))
			if len(id.Volumes) > 0 {
				fmt.Fprintf(table, "Volumes:\t%s\n", strings.Join(id.Volumes, ", "))
			}
			err = table.Flush()
		}
		_, invalid := files.Verify()
		return errors.Join(err, invalid)
	}
	return cmd
}

func showAuthority(cmd *cobra.Command, ca *pki.Authority, output outputFlag) (err error) {
	site, volumes := ca.Site()
	switch {
	case output.json:
		err = writeJSON(cmd.OutOrStdout(), map[string]any{"role": "ca", "site": site, "volumes": volumes, "expires": ca.Expires()})
	case site != "":
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "The CA of site %s, for the volumes %s, valid until %s.\n", site, strings.Join(volumes, ", "), date(ca.Expires()))
	default:
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "A CA, valid until %s.\n", date(ca.Expires()))
	}
	if time.Now().After(ca.Expires()) {
		return errors.New("the CA has expired")
	}
	return err
}

// replacing makes cmd replace the CA in a directory, and then print done.
func replacing(cmd *cobra.Command, done string, next func(*pki.Authority) (*pki.Authority, error)) *cobra.Command {
	cmd.Args = arguments("DIR")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ca, err := readAuthority(args[0])
		if err == nil {
			ca, err = next(ca)
		}
		if err == nil {
			err = ca.Files().Write(args[0])
		}
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), done)
		return err
	}
	return cmd
}

func newPKIRotateCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "rotate DIR", Short: "Give a CA a new key; old and new certificates work together"}
	lifetime := newLifetimeFlag(cmd, pki.AuthorityLifetime)
	return replacing(cmd, "Rotated the CA. Issue every certificate and site again, in any order, and then run `coda pki retire`.",
		func(ca *pki.Authority) (*pki.Authority, error) { return ca.Rotate(*lifetime) })
}

func newPKIRetireCommand() *cobra.Command {
	return replacing(&cobra.Command{Use: "retire DIR", Short: "Stop trusting the keys that a CA had before it rotated"},
		"Retired the earlier CAs. Each server and node stops trusting them when it gets the new ca.crt.", (*pki.Authority).Retire)
}
