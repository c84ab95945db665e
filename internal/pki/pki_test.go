package pki

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc/test/bufconn"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || err != nil && !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v; want %q", err, text)
	}
}

func issue(ca *Authority, role Role, name string, volumes ...string) Files {
	return must(ca.Issue(Identity{Role: role, Name: name, Volumes: volumes}, time.Hour))
}

// forge signs what the holder of a CA's key could, with none of the CA's own checks.
func forge(ca *Authority, isCA bool, uris ...string) Files {
	template := newTemplate("forged", time.Hour)
	if isCA {
		template = caTemplate("forged", time.Hour)
	}
	for _, uri := range uris {
		template.URIs = append(template.URIs, must(url.Parse(uri)))
	}
	private, key, _ := newKey()
	return Files{CA: ca.files.CA, Cert: encodeCertificates(must(ca.sign(template, private.Public()))...), Key: key}
}

func TestWhoACertificateIs(t *testing.T) {
	t.Parallel()
	hub := must(NewAuthority(AuthorityLifetime))
	ship := must(hub.NewSite("ship", []string{"a", "b"}, SiteLifetime))
	stranger := issue(must(NewAuthority(time.Hour)), Admin, "root")
	stranger.CA = hub.Files().CA
	for name, c := range map[string]struct {
		files         Files
		want, refusal string
	}{
		"an admin":                      {files: issue(hub, Admin, "n"), want: "admin:n []"},
		"a node":                        {files: issue(hub, Node, "n", "a"), want: "n [a]"},
		"a site's node":                 {files: issue(ship, Node, "n"), want: "n@ship [a b]"},
		"one that claims more volumes":  {files: forge(ship, false, "kubecoda://node/n?volume=b&volume=c"), want: "n@ship [b]"},
		"one that claims other volumes": {files: forge(ship, false, "kubecoda://node/n?volume=c"), refusal: "may use only the volumes a, b"},
		"one that claims another site":  {files: forge(ship, false, "kubecoda://node/n@shop"), refusal: "cannot name"},
		"a site's admin":                {files: forge(ship, false, "kubecoda://admin/n"), refusal: "only for its own nodes"},
		"a site's member":               {files: forge(ship, false, "kubecoda://member/n"), refusal: "only for its own nodes"},
		"a node of a CA below a site":   {files: forge(must(LoadAuthority(forge(ship, true))), false, "kubecoda://node/n"), refusal: "too many intermediates"},
		"one that a node has signed":    {files: signedByLeaf(issue(hub, Node, "n")), refusal: "not from a CA"},
		"two identities":                {files: forge(hub, false, "kubecoda://node/n", "kubecoda://admin/n"), refusal: "ambiguous"},
		"no identity":                   {files: forge(hub, false), refusal: "coda pki issue"},
		"a site's CA itself":            {files: ship.Files(), refusal: "coda pki issue"},
		"another CA's":                  {files: stranger, refusal: "not from a CA in ca.crt"},
		"an expired one":                {files: must(hub.Issue(Identity{Role: Node, Name: "n"}, -time.Hour)), refusal: "expired on"},
	} {
		t.Run(name, func(t *testing.T) {
			id, err := c.files.Verify()
			if wantError(t, err, c.refusal); err == nil && fmt.Sprint(id, " ", id.Volumes) != c.want {
				t.Errorf("it is %s %v; want %s", id, id.Volumes, c.want)
			}
		})
	}
	_, err := ship.Issue(Identity{Role: Admin, Name: "n"}, time.Hour)
	wantError(t, err, "only for its own nodes")
	_, err = ship.NewSite("boat", []string{"a"}, time.Hour)
	wantError(t, err, "cannot make a site")
	_, err = hub.NewSite("boat", nil, time.Hour)
	wantError(t, err, "at least one volume")
}

func signedByLeaf(leaf Files) Files {
	pair, chain, _ := leaf.pair()
	ca := &Authority{files: leaf, chain: chain, claim: Identity{Expires: chain[0].NotAfter}}
	ca.key, _ = pair.PrivateKey.(crypto.Signer)
	return forge(ca, false, "kubecoda://admin/n")
}

func TestARequestGivesOnlyItsKey(t *testing.T) {
	t.Parallel()
	ca := must(NewAuthority(time.Hour))
	key, request, err := NewRequest("wish")
	wantError(t, err, "")
	files := Files{CA: ca.Files().CA, Cert: must(ca.Sign(request, Identity{Role: Node, Name: "n"}, AuthorityLifetime)), Key: key}
	if id := must(files.Verify()); id.String() != "n" || !id.Expires.Equal(ca.Expires()) || CheckRequest(request) != nil {
		t.Errorf("the certificate is %+v", id)
	}

	block, _ := pem.Decode(request)
	block.Bytes = bytes.Replace(block.Bytes, []byte("wish"), []byte("dish"), 1)
	weak := must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, must(rsa.GenerateKey(rand.Reader, 1024))))
	for refusal, request := range map[string][]byte{
		"verification failure": pem.EncodeToMemory(block),
		"RSA of 2048":          pem.EncodeToMemory(&pem.Block{Type: requestType, Bytes: weak}),
		"not a PEM":            files.Cert,
		"at most":              bytes.Repeat(request, 100),
	} {
		_, err := ca.Sign(request, Identity{Role: Node, Name: "n"}, time.Hour)
		wantError(t, err, refusal)
	}
}

func keyringOf(files *Files) *Keyring {
	return NewKeyring(func() (Files, error) { return *files, nil })
}

// connect returns the server's end of a connection from a node to a member.
func connect(t *testing.T, client, server *Keyring) (conn *Conn, clientErr, serverErr error) {
	listener := bufconn.Listen(64 << 10)
	defer listener.Close()
	dialled := make(chan error)
	go func() {
		conn, err := client.Client(t.Context(), must(listener.Dial()), "", Member)
		if err == nil {
			defer conn.Close()
			go func() { dialled <- nil }()
			_, _ = io.Copy(io.Discard, conn)
		} else {
			dialled <- err
		}
	}()
	if conn, serverErr = server.Server(t.Context(), must(listener.Accept()), Node); serverErr == nil {
		t.Cleanup(func() { _ = conn.Close() })
	}
	return conn, <-dialled, serverErr
}

func TestPeersAreVerifiedByRole(t *testing.T) {
	t.Parallel()
	ca := must(NewAuthority(time.Hour))
	node, member, admin := keyringOf(new(issue(ca, Node, "n"))), keyringOf(new(issue(ca, Member, "m"))), keyringOf(new(issue(ca, Admin, "a")))
	if conn, clientErr, err := connect(t, node, member); clientErr != nil || err != nil || conn.Peer.Name != "n" {
		t.Fatal(clientErr, err)
	}
	_, _, err := connect(t, admin, member)
	wantError(t, err, "has the role admin")
	_, err, _ = connect(t, node, node)
	wantError(t, err, "has the role node")
}

func TestRotationInAnyOrderAndRetirement(t *testing.T) {
	t.Parallel()
	first := must(NewAuthority(AuthorityLifetime))
	second := must(first.Rotate(AuthorityLifetime))
	third := must(must(LoadAuthority(second.Files())).Rotate(AuthorityLifetime))
	retired := must(third.Retire())
	generations := []*Authority{first, second, third}
	for i, holder := range generations {
		for _, files := range []Files{issue(holder, Node, "n"), issue(must(holder.NewSite("s", []string{"v"}, time.Hour)), Node, "n")} {
			for _, peer := range generations {
				files.CA = peer.Files().CA
				_, err := files.Verify()
				wantError(t, err, "")
			}
			files.CA = retired.Files().CA
			if _, err := files.Verify(); (err == nil) != (i == 2) {
				t.Errorf("after retirement, generation %d gives %v", i, err)
			}
		}
	}
	if old := issue(first, Node, "n").Cert; !first.Signed(old) || second.Signed(old) {
		t.Error("Signed does not tell the generations apart")
	}
}

func TestAnOpenConnectionEndsWithItsTrust(t *testing.T) {
	for _, end := range []string{"expiry", "retirement"} {
		synctest.Test(t, func(t *testing.T) {
			ca := must(NewAuthority(AuthorityLifetime))
			next := must(ca.Rotate(AuthorityLifetime))
			member := must(ca.Issue(Identity{Role: Member, Name: "m"}, CertificateLifetime))
			server := keyringOf(&member)
			conn, _, err := connect(t, keyringOf(new(issue(ca, Node, "n"))), server)
			wantError(t, err, "")
			replace := func(files Files) {
				server.mu.Lock()
				defer server.mu.Unlock()
				member = files
			}
			replace(issue(next, Member, "m"))
			time.Sleep(time.Hour - time.Minute) // on the test's own clock
			_, err = conn.Write([]byte("x"))
			wantError(t, err, "")
			if end == "expiry" {
				time.Sleep(time.Minute)
			} else {
				replace(issue(must(next.Retire()), Member, "m"))
			}
			time.Sleep(2 * recheck)
			_, err = conn.Write([]byte("x"))
			wantError(t, err, "closed")
		})
	}
}

func TestADirectoryIsRereadAndSurvivesACrash(t *testing.T) {
	t.Parallel()
	ca, dir := must(NewAuthority(time.Hour)), t.TempDir()
	keys := OpenDir(dir)
	wantError(t, keys.Check(), "no certificate yet")
	put := func(name string, text []byte) { wantError(t, os.WriteFile(filepath.Join(dir, name), text, 0o600), "") }
	wantHolder := func(keys *Keyring, name string) {
		t.Helper()
		if id, err := keys.Identity(); err != nil || id.Name != name {
			t.Fatalf("the holder is %q (%v); want %s", id.Name, err, name)
		}
	}
	wantError(t, issue(ca, Node, "old").Write(dir), "")
	wantHolder(keys, "old")
	if mode := must(os.Stat(filepath.Join(dir, KeyName))).Mode(); mode != 0o600 {
		t.Errorf("the key has the mode %s", mode)
	}

	// The steps of Write, each followed by a start.
	files := issue(ca, Node, "new")
	put(nextKeyName, files.Key)
	wantHolder(OpenDir(dir), "old")
	put(CertName, files.Cert)
	wantHolder(OpenDir(dir), "new")
	wantHolder(keys, "new")

	put(CertName, []byte("half written"))
	wantHolder(keys, "new")
	wantError(t, OpenDir(dir).Check(), "tls.crt: it holds no PEM certificate")
	wantError(t, must(ca.Issue(Identity{Role: Node, Name: "late"}, -time.Hour)).Write(dir), "")
	wantError(t, keys.Check(), "this node's certificate expired on")
	wantHolder(keys, "late")
}

func TestKeysAreNeverPrinted(t *testing.T) {
	t.Parallel()
	ca := must(NewAuthority(time.Hour))
	files := ca.Files()
	keys := keyringOf(new(issue(ca, Node, "n")))
	wantError(t, keys.Check(), "")
	var out bytes.Buffer
	for _, value := range []any{files, &files, files.Key, ca, keys} {
		fmt.Fprintf(&out, "%v %+v %#v %s %x\n", value, value, value, value, value)
		slog.New(slog.NewTextHandler(&out, nil)).Info("", "value", value)
		slog.New(slog.NewJSONHandler(&out, nil)).Info("", "value", value)
	}
	_, err := Files{Cert: files.Cert, Key: bytes.ReplaceAll(files.Key, []byte("PRIVATE KEY"), files.Key[28:60])}.Identity()
	fmt.Fprint(&out, err)
	secret := []byte(files.Key)[28:60]
	for _, form := range []string{string(secret), fmt.Sprintf("%x", secret), strings.Trim(fmt.Sprintf("%d", secret), "[]"), "PrivateKey"} {
		if strings.Contains(out.String(), form) {
			t.Errorf("the output has %q", form)
		}
	}
}

// FuzzIdentity is a site that signs any identity that it likes.
func FuzzIdentity(f *testing.F) {
	for _, seed := range []string{"node/n", "node/n?volume=a&volume=z", "admin/n", "site/s?volume=z", "node/n%40hub", "node/../n", "node/n?volume=", "node/n?issued=-9;%"} {
		f.Add(seed)
	}
	ship := must(must(NewAuthority(AuthorityLifetime)).NewSite("ship", []string{"a"}, SiteLifetime))
	private, key, _ := newKey()
	f.Fuzz(func(t *testing.T, claim string) {
		uri, err := url.Parse(scheme + "://" + claim)
		if err != nil {
			return
		}
		template := newTemplate("fuzzed", time.Hour)
		template.URIs = []*url.URL{uri}
		chain, err := ship.sign(template, private.Public())
		if err != nil {
			return
		}
		id, err := Files{CA: ship.files.CA, Cert: encodeCertificates(chain...), Key: key}.Verify()
		if err == nil && (id.Role != Node || id.Site != "ship" || !slices.Equal(id.Volumes, []string{"a"}) || CheckName("node", id.Name) != nil) {
			t.Errorf("the site has vouched for %+v", id)
		}
	})
}
