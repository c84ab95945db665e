// Package join connects an edge cluster to a hub. The [Hub] makes an [Invitation]
// and the [Edge] accepts it, either at once or after it has travelled as a file.
// Each step can be repeated, so a command that has failed midway is simply run again.
package join

import (
	"errors"
	"fmt"
	"strings"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/yaml"

	"github.com/kubecoda/kubecoda/internal/parse"
	"github.com/kubecoda/kubecoda/internal/pki"
	"github.com/kubecoda/kubecoda/internal/rpc"
)

// Invitation is all that an edge cluster gets from its hub.
type Invitation struct {
	// CA names the site and the volumes that it may use.
	CA *pki.Authority
	// Servers are where the site reaches the hub's Vice.
	Servers []string
}

// Secret returns the invitation as the operator reads it.
func (i Invitation) Secret(name string) *corev1.Secret {
	secret := &corev1.Secret{
		TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Secret"}, ObjectMeta: metav1.ObjectMeta{Name: name},
		Type: corev1.SecretTypeTLS, Data: i.CA.Files().Data(),
	}
	secret.Data[pki.ServersName] = []byte(strings.Join(i.Servers, ","))
	return secret
}

// Parse reads an invitation from its Secret, in YAML or JSON.
func Parse(text []byte) (Invitation, error) {
	var secret corev1.Secret
	// The parser's error may quote the key.
	if yaml.Unmarshal(text, &secret) != nil || secret.Kind != "Secret" {
		return Invitation{}, errors.New("it is not a Secret; make one at the hub with `kubectl coda invite`")
	}
	return fromSecret(&secret)
}

func fromSecret(secret *corev1.Secret) (Invitation, error) {
	ca, err := pki.LoadAuthority(pki.FromData(secret.Data))
	if err != nil {
		return Invitation{}, err
	}
	if site, _ := ca.Site(); site == "" {
		return Invitation{}, errors.New("its CA is not a site's; make one at the hub with `kubectl coda invite`")
	}
	servers, err := parse.Addresses(string(secret.Data[pki.ServersName]), parse.VicePort)
	if err == nil {
		err = rpc.CheckServers(servers)
	}
	if err != nil {
		return Invitation{}, fmt.Errorf("its key %q: %w", pki.ServersName, err)
	}
	return Invitation{CA: ca, Servers: servers}, nil
}
